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


def restated(contract, declared):
    """Any Bermudan, dated barrier with a fixed rebate, or dated Asian with equal weights."""
    payoff, expiry = contract.payoff, contract.expiry
    own = next(d for n in ("dates", "monitoring", "fixings") if (d := getattr(contract, n, None)))
    own = [*dates_of(expiry, own)[:-1], expiry] if isinstance(own, int) else own
    dates, levels = sorted({*own, expiry}), [getattr(payoff, "strike", 0.0)]

    def exercise(time, spot, alive):
        return [(0.0, alive), (alive * payoff(spot), 0.0)]

    def knock(time, spot, hit):
        now = (time in own) * (
            (spot <= (contract.lower or 0)) | (spot >= (contract.upper or np.inf))
        )
        now, hit = now * (1 - hit), np.maximum(hit, now)
        pays = hit if contract.knock == "in" else 1 - hit
        early = contract.knock == "out" and contract.rebate_at != "expiry"
        last = pays * payoff(spot) + (1 - pays) * contract.rebate * (not early)
        return early * now * contract.rebate + (time == expiry) * last, hit

    def average(time, spot, total):
        total = total + (time in own) * spot / len(own)
        return (time == expiry) * payoff(total), total

    if isinstance(contract, sj.Asian):
        return sj.Scripted(dates, average, bounds=(0, 400))
    if isinstance(contract, sj.Bermudan):
        return sj.Scripted(dates, exercise, 1, [0, 1], levels=levels * declared)
    levels += [level for level in (contract.lower, contract.upper) if level]
    return sj.Scripted(dates, knock, 0, [0, 1], levels=levels * declared)
