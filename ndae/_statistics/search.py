"""Finding the causes of a misfit by stepwise selection.

The likeliest cause is added while any passes its test. Then each is taken out again, to see whether it is still needed
and whether another would do better. Gross causes that lie close together hide one another, so each such group is then
sought again by a beam search.
"""

import itertools
from collections.abc import Sequence

from ndae._statistics.causes import Cause, Key, keys_of
from ndae._statistics.explanation import Explanation, SearchSpace
from ndae._statistics.tuning import rival_margin

# These bound the work. They decide nothing unless a search is far larger than usual.
_MOST_ADDED = 16  # causes in one go
_MOST_ROUNDS = 4  # of taking each cause out again
_MOST_RIVALS = 6
_LARGEST_GROUP = 8  # of causes that are sought again together
_BEAM = 4  # explanations of each size that are kept, of any kinds and again of fixed values alone


def explain(space: SearchSpace, causes: Sequence[Cause]) -> tuple[Explanation, dict[Key, list[Cause]]]:
    """The best explanation that is found from these causes on, and the rivals of each cause in it.

    These causes are taken to come from an earlier search, so only new ones make it rearrange their group. If more pass
    than can be added in one go, it stops there, and the caller goes on from a better point.
    """
    best, rivals, rearranged = _extended(space, causes), dict[Key, list[Cause]](), keys_of(causes)
    for _ in range(_MOST_ROUNDS if len(best.causes) < len(causes) + _MOST_ADDED else 0):
        before = keys_of(best.causes)
        for key in [cause.key for cause in best.causes if space.kinds[cause.kind].sites in space.kinds_at]:
            best, rivals[key] = _reconsidered(space, best, key)
        new = {key for key in before - rearranged if space.kinds[key[0]].is_gross}
        if new and keys_of(best.causes) == before:
            rearranged |= before
            for group in best.groups():
                if new & keys_of(group):
                    best = _rearranged(space, best, group)
        if keys_of(best.causes) == before:
            break
    return best, {cause.key: rivals.get(cause.key, []) for cause in best.causes}


def _extended(space: SearchSpace, causes: Sequence[Cause]) -> Explanation:
    """With the likeliest further cause added, and so on while any passes."""
    explanation = Explanation(space, causes)
    for _ in range(_MOST_ADDED):
        if not (further := explanation.further_causes()):
            break
        extended = _with_cause(space, explanation, further[0].cause)
        if not extended.objective < explanation.objective:
            break
        explanation = extended
    return explanation


def _with_cause(space: SearchSpace, explanation: Explanation, cause: Cause) -> Explanation:
    extended = Explanation(space, [*explanation.causes, cause])
    if (refitted := extended.refitted()) == list(extended.causes):
        return extended
    return min(extended, Explanation(space, refitted), key=lambda candidate: candidate.objective)


def _reconsidered(space: SearchSpace, best: Explanation, key: Key) -> tuple[Explanation, list[Cause]]:
    """Keep, drop or replace one cause. Also returns the others that are nearly as likely."""
    rest = [cause for cause in best.causes if cause.key != key]
    without = Explanation(space, rest)
    further = without.further_causes()
    if not further:
        return without, []
    if further[0].cause.key != key and (other := _extended(space, [*rest, further[0].cause])).cost < best.cost:
        return other, []
    least = further[0].evidence - rival_margin(space.tuning)
    rivals = [cause for cause, evidence in further if evidence > least and cause.key != key][:_MOST_RIVALS]
    return best, [Explanation(space, [*rest, cause]).refitted()[-1] for cause in rivals]


def _rearranged(space: SearchSpace, best: Explanation, group: Sequence[Cause]) -> Explanation:
    """Seek a group's causes again by a beam search, and then again without each pair of gross ones."""
    if len(group) > _LARGEST_GROUP or not any(space.kinds[cause.kind].directions for cause in group):
        return best  # fixed values that fit together do not do so by chance
    kept = [cause for cause in best.causes if cause not in group]
    beam, likeliest = [Explanation(space, kept)], best
    for _ in range(len(group) + 1):
        beam = _next_beam(space, beam)
        likeliest = min([likeliest, *beam], key=lambda candidate: candidate.cost)
    if likeliest is not best:
        best = _extended(space, likeliest.causes)
    kept_keys = keys_of(kept)
    gross = {key for key in keys_of(best.causes) - kept_keys if space.kinds[key[0]].is_gross}
    for pair in itertools.combinations(sorted(gross)[:_LARGEST_GROUP], 2):
        rest = [cause for cause in best.causes if cause.key in kept_keys | (gross - {*pair})]
        best = min(best, _extended(space, rest), key=lambda candidate: candidate.cost)
    return best


def _next_beam(space: SearchSpace, beam: Sequence[Explanation]) -> list[Explanation]:
    """The likeliest with one more cause. A free amplitude is flattered by what is still hidden."""
    grown = {
        frozenset((*keys_of(parent.causes), cause.key)): (parent.cost - evidence, parent, cause)
        for parent in beam[::-1]
        for cause, evidence in parent.further_causes()
    }
    ranked = sorted(grown.values(), key=lambda candidate: candidate[0])
    fixed = [candidate for candidate in ranked[_BEAM:] if not space.kinds[candidate[2].kind].directions]
    return [_with_cause(space, parent, cause) for _, parent, cause in ranked[:_BEAM] + fixed[:_BEAM]]
