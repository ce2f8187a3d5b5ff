import gc

import pytest

from sojourn._startup import no_collection


@pytest.mark.parametrize("collecting", [True, False])
@pytest.mark.parametrize("frozen", [True, False])
def test_the_collector_is_left_as_the_program_set_it(collecting, frozen):
    try:
        (gc.enable if collecting else gc.disable)()
        (gc.freeze if frozen else gc.unfreeze)()
        with no_collection():
            assert not gc.isenabled()
        assert (gc.isenabled(), gc.get_freeze_count() > 0) == (collecting, frozen)
    finally:
        gc.unfreeze()
        gc.enable()
