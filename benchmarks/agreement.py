"""Does `price` agree with `monte_carlo` on every pair of model and contract that both take?

Run ``python -m benchmarks.agreement [PATHS]``. It fails if any pair differs by more than four
standard errors plus the stated error and bias.
"""

import sys
import warnings

import sojourn as sj
from tests.support import pairs, stateful

#: Contracts with state also on random terms, under models with fitted parameters.
RANDOM = {
    f"random {kind} {seed} under {model}": stateful.trade(kind, model, 10 * k + seed)[:3]
    for kind in stateful.KINDS
    for k, model in enumerate(stateful.MODELS)
    for seed in range(2)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    paths, shares, failed = int(sys.argv[1]) if sys.argv[1:] else 200_000, [], 0
    for seed, (name, trade) in enumerate((pairs.ALL | RANDOM).items()):
        if sys.argv[2:] and not any(word in name for word in sys.argv[2:]):
            continue
        try:
            share, figures = pairs.disagreement(trade, paths, seed)
        except sj.UnsupportedError:
            continue
        shares.append(share)
        failed += share > 1
        print(
            f"{'FAILED ' * (share > 1)}{name}: {figures}; {share:.2f} of the allowance", flush=True
        )
    print(f"{len(shares)} pairs, {failed} failed; the largest used {max(shares):.2f} of it")
    sys.exit(bool(failed))
