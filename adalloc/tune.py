import json, os
from types import SimpleNamespace

T = SimpleNamespace(
    **{
        **dict(
            catch=60,
            headroom=30,
            noise=3,
            heat=0.004,
            wide=0.05,
            gain=1,
            egain=1,
            hedge=0.1,
            cold=0.3,
            d0=0.15,
            d1=0.5,
            up=1,
            down=8,
            half=4,
            size=200000,
            each=500,
            learn=0.7,
            chalf=4,
            more=4,
            curv=5,
            owed=2,
            hpow=1,
            far=0,
            cpow=0,
            bpow=1,
            iters=20,
            base=0,
            short=0,
            coldhedge=0,
        ),
        **json.loads(os.environ.get("TUNE", "{}")),
    }
)
