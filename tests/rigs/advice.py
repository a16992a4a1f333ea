"""Follow the advice of `dqalms.identify` as a user would, by pasting the call that a warning ends with."""

import dqalms


def advised_call(result):
    """Return the one call that a result's warnings advise, or None."""
    calls = [line for warning in result.warnings for line in warning.splitlines()[1:]]
    assert len(calls) <= 1, calls
    return next(iter(calls), None)


def follow_advice(x, d, **options):
    """Return the first result, and that of each further call until none is advised, or until the fourth."""
    results, calls = [dqalms.identify(x, d, **options)], []
    while len(calls) < 4 and (call := advised_call(results[-1])):
        assert call not in calls, f"{call} leads in a circle"
        calls.append(call)
        results.append(eval(call, {"dqalms": dqalms, "x": x, "d": d}))
    return results
