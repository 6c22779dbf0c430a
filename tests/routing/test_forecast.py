from obsta_ryu.routing.forecast import Forecast

NODES = {number: number for number in range(10)}


def after(sets, slots=None):
    forecast = Forecast(slots)
    for now, members in enumerate(sets, 1):
        forecast.observe(now, members)
    return forecast


def churning(slots):
    return [set(range(9)) | {100 + now} for now in range(slots)]


def test_churn_shortens_the_lifetime_and_quiet_restores_it():
    forecast, staying = after(churning(40)), {0: 0}
    busy, quiet, calm = (forecast.outlook(now, staying).lifetime for now in (40, 48, 70))
    assert 1 < busy < quiet < calm


def test_the_outlook_stands_for_as_long_as_it_says():
    forecast = after([set(NODES)])
    for now in range(1, 50):
        same = forecast.outlook(now + 1, NODES) == forecast.outlook(now, NODES)
        assert same == (forecast.unchanged_for(now) > 0)


def test_a_member_that_returns_is_a_newcomer():
    holds = after([{0, 1}] * 20 + [{0}, {0, 1, 2}]).outlook(22, {0: 0, 1: 1, 2: 2}).holds
    assert holds[0] > holds[1] == holds[2]


def test_no_change_outlasts_a_simulation():
    assert after(churning(40), slots=41).outlook(40, {0: 0}).lifetime == 2
