class K:
    pass


for name, value in dict(
    MIX=1,
    PEN=1,
    GUB=1,
    FIRST=60,
    TREE=1000,
    NEAR=250,
    ROUNDS=25,
    STALL=0.03,
    PAY=0.25,
    SHARE=0.34,
    UP=0,
    A=0,
    B=0.4,
    C=0.8,
    D=10,
    E=0.02,
    F=0.1,
    G=1,
).items():
    setattr(K, name, value)
