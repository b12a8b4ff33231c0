"""Tables 2, 4 and 6 of Guo, Hu, Ye and Cao (2004), as printed.

S90 is Sandgren 1990, L91 Loh and Papalambros 1991, F91 Fu et al. 1991, Z93 Zhang and Wang 1993,
L95 Lin et al. 1995, W95 Wu and Chow 1995, C97 Cao et al. 1997, and HSIA the paper itself.
"""

GEAR_TRAIN = """
item       S90       L91       F91       Z93       L95       C97       HSIA
d          18        19        14        30        19        30        16
b          22        16        29        15        16        15        19
a          45        42        47        52        43        52        43
f          60        50        59        60        49        60        49
objective  5.7e-6    0.233e-6  4.5e-6    2.36e-9   2.7e-12   2.36e-9   2.7e-12
ratio      0.146666  0.144762  0.146411  0.144231  0.144281  0.144231  0.144281
error_%    1.65      0.334     1.17      0.033     0.0011    0.033     0.0011
"""

GEAR_OPTIMA = [(19, 16, 43, 49), (16, 19, 43, 49), (19, 16, 49, 43), (16, 19, 49, 43)]  # Table 3

PRESSURE_VESSEL = """
item           S90     F91      W95       HSIA
shell          1.125   1.125    1.125     1.125
head           0.625   0.625    0.625     0.625
radius         48.67   48.38    58.19     58.29
length         106.72  111.75   44.29     43.70
-shell_stress  0.179   0.191    0.001782  3.0e-6
-head_stress   0.1578  0.163    0.06979   0.0689
-volume        3.0     75.875   974.58    69.24
-length        133.28  128.255  195.70    196.30
objective      7982.5  8048.62  7207.50   7197.9
"""

COIL_SPRING = """
item                 S90       F91      W95      HSIA
coils                10        9        9        9
diameter             1.180701  1.2287   1.2274   1.223
wire                 0.283     0.283    0.283    0.283
-stress              543.09    415.969  550.993  1008.81
-free_length         8.8187    8.9207   8.9264   8.946
-wire                0.08298   0.083    0.083    0.083
-diameter            1.1893    1.7713   1.7726   1.77696
-index               1.1723    1.3417   1.3371   1.32170
-preload_deflection  5.4643    5.4568   5.4585   5.4643
-clearance           0.0       0.0      0.0      0.0
-travel              0.0       0.0174   0.0134   0.0
objective            2.7995    2.6709   2.6681   2.659
"""

# The optima of the corrected problems. They only score the runs: no search sees them.
PROVEN_OPTIMA = {
    "gear_train": 2.7008571488865134e-12,
    "pressure_vessel": 7198.00542,
    "coil_spring": 2.658559166,
}
