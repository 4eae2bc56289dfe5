import json, os
from types import SimpleNamespace

T = SimpleNamespace(
    **{
        **dict(
            catch=60,
            inertia=0.7,
            serve=0.3,
            last=4,
            bind=1,
            headroom=30,
            noise=3,
            heat=0.004,
            wide=0.05,
            gain=1,
            egain=1,
            hedge=0,
            cold=0.3,
            d0=0.15,
            d1=0.5,
            up=1,
            down=8,
            half=4,
            size=100000,
            each=400,
            learn=0.7,
            chalf=4,
            more=4,
            curv=20,
            owed=4,
            hpow=1,
            far=0,
            cpow=0,
            bpow=1,
            iters=10,
            base=0.05,
            short=0,
            coldhedge=0,
        ),
        **json.loads(os.environ.get("TUNE", "{}")),
    }
)
