"""What users wrote against each release, which every later version must still run."""

import pytest

pytest.register_assert_rewrite(f"{__name__}.program_0_1", f"{__name__}.program_0_2")
