"""Built-in contracts restated as `Scripted` ones, and some that only a rule can state."""

import numpy as np

import sojourn as sj


def dates_of(expiry, count):
    return (expiry * np.arange(1, count + 1) / count).tolist()


def bermudan(strike, dates, declared=True):
    def rule(time, spot, alive):
        return [(0.0, alive), (alive * np.maximum(strike - spot, 0), 0.0)]

    script = sj.Scripted(dates, rule, start=1, states=[0, 1], levels=[strike] * declared)
    return script, sj.Bermudan(sj.Put(strike), dates[-1], dates)


def barrier(strike, lower, dates, declared=True):
    def rule(time, spot, alive):
        alive = alive * (spot > lower)
        return (time == dates[-1]) * alive * np.maximum(spot - strike, 0), alive

    script = sj.Scripted(dates, rule, start=1, states=[0, 1], levels=[lower, strike] * declared)
    return script, sj.Barrier(sj.Call(strike), dates[-1], lower=lower, monitoring=dates)


def asian(payoff, dates, most=400.0):
    def rule(time, spot, total):
        total = total + spot / len(dates)
        return (time == dates[-1]) * payoff(total), total

    return sj.Scripted(dates, rule, bounds=(0, most)), sj.Asian(payoff, dates[-1], dates)


def lookback(strike, dates, spot_today):
    def rule(time, spot, highest):
        highest = np.maximum(highest, spot)
        return (time == dates[-1]) * np.maximum(highest - strike, 0), highest

    script = sj.Scripted(dates, rule, start=spot_today, bounds=(spot_today, 4 * spot_today))
    return script, sj.Lookback("call", dates[-1], strike, spot_today, dates)


def swing(strike, dates, rights):
    def rule(time, spot, left):
        use = left > 0
        return [(0.0, left), (use * np.maximum(spot - strike, 0), left - use)]

    return sj.Scripted(dates, rule, start=rights, states=range(rights + 1), levels=[strike])


def target_redemption(strike, target, dates):
    """Gains count towards the target, and the trade ends once they reach it."""

    def rule(time, spot, gained):
        alive, gain = gained < target, np.maximum(spot - strike, 0)
        cash = np.minimum(gain, target - gained) - 2 * np.maximum(strike - spot, 0)
        return alive * cash, np.minimum(gained + gain, target)

    return sj.Scripted(dates, rule, bounds=(0, target), levels=[strike])
