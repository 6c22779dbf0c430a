"""`python -m obsta_ryu.routing.compiled` fills Numba's cache."""

from obsta_ryu.routing.compiled.workspace import warm_up

if __name__ == "__main__":
    warm_up()
