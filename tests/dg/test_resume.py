from functools import partial

import pytest

import rpd


@pytest.mark.parametrize("study", [partial(rpd.site_dg, count=1), rpd.hosting_capacity])
def test_resuming_is_refused_when_the_network_has_changed(study, tmp_path):
    net = rpd.load_case("feeder33").net
    first = study(net, checkpoint=tmp_path).to_dict()
    assert study(net, checkpoint=tmp_path, resume=True).to_dict() == first
    net.load.p_mw *= 1.5
    with pytest.raises(rpd.InputError, match="network"):
        study(net, checkpoint=tmp_path, resume=True)
