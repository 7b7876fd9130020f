"""The findings in words, for the report and the terminal."""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from typing import Any

import torch

from ..campaign.explaining import POOLED
from ..definition.levers import Setting
from ..screens.ranking import NONE_NEAR
from .experiments import Experiment
from .findings import Edge, Findings, Score, applied
from .stopping import is_negligible, reason_to_go_on

# Two distances that differ by more than this factor need a word of explanation.
_DISAGREEMENT = 1.25


def shown(name: object) -> str:
    """A name as text, with whatever cannot be printed spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(name))


def number(value: float) -> str:
    """Three significant digits, and whole numbers in full."""
    if value != value:
        return "-"
    return f"{value:,.0f}" if 999 < abs(value) < 1e9 else f"{value + 0.0:.3g}"


def percent(share: float) -> str:
    """A probability, never rounded to certainty."""
    return ">99%" if share > 0.99 else "<1%" if share < 0.01 else f"{share:.0%}"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def some(names: Iterable[object], most: int = 8, joint: str = ", ", rest: str = "more") -> str:
    texts = list(map(shown, names))
    return joint.join(texts[:most]) + (f" and {len(texts) - most:,} {rest}" if len(texts) > most else "")


def spell(setting: Setting, most: int = 6, holds: Container[Hashable] = ()) -> str:
    """A setting, such as "B2M + CD58", "pma at 2, u0126 at 0.5" or "control". Each of `holds` has its dose."""
    doses = applied(setting, holds)
    if set(doses.values()) <= {1} and not any(name in holds for name in doses):
        return some(doses, most, " + ") or "control"
    parts = (f"{name} {v}" if isinstance(v, str) else f"{name} at {number(v)}" for name, v in doses.items())
    return some(parts, most, rest="at smaller doses")


def spell_in(found: Findings, setting: Setting, most: int = 6) -> str:
    """As `spell`, without the contexts. No input is left off, and in a box each keeps its place, also at 0 or 1."""
    if found.spells_all:
        return _with_values(found, found.in_full(setting))
    chosen = {name: value for name, value in setting.items() if name not in found.levers.contexts}
    are_inputs = found.has_inputs or bool(found.levers.choices)
    return spell(chosen, len(found.chosen) if are_inputs else most, found.holds)


def _with_values(found: Findings, setting: Setting) -> str:
    return ", ".join(
        f"{shown(name)} {'' if value is None or name in found.levers.choices else 'at '}{value_of(found, name, value)}"
        for name, value in setting.items()
        if value is not None or name in found.holds
    )


def value_of(found: Findings, name: object, value: Any) -> str:
    """A lever's dose, or its option. One that would hold a variable has None or NaN where it is left alone."""
    if name in found.holds and (value is None or value != value):
        return "left alone"
    return "-" if value is None else shown(value) if name in found.levers.choices else dose(value)


def name_of(found: Findings, experiment: Experiment) -> str:
    """A screen's condition by its levers, and anything else by its place in the user's table, such as "run 22"."""
    if not found.has_inputs and len(applied(experiment.setting, found.holds)) < 3:
        return spell_in(found, experiment.setting) if experiment.setting else "control"
    return _runs_at(found, experiment.places, 3)


def _runs_at(found: Findings, places: Sequence[int], most: int) -> str:
    return f"run{'s' * (len(places) > 1)} {some(map(found.numbering.name, places), most)}"


def ranking_title(found: Findings) -> str:
    if found.best.actions is not None:
        return "Ranked candidates" if found.has_inputs else "Ranked actions"
    return "The recommended inputs" if found.has_inputs else "Doses"


def dose(value: float) -> str:
    return number(value) if abs(value) > 999 else f"{value + 0.0:.4g}"


def span(score: Score) -> str:
    return f"{number(score.lower)} to {number(score.upper)}"


def quantity(found: Findings) -> str:
    """What settings are compared by: "distance to the target", a variable's name, or a sum such as "a - 0.2 b"."""
    if found.measure != "objective":
        return "distance to the target" if found.measure == "distance" else "worst excess over a limit"
    weights = zip(found.variables, (found.goal.sense * found.goal.direction).tolist(), strict=True)
    terms = [(name, weight) for name, weight in weights if weight]
    if len(terms) > 3:
        return "objective"
    texts = (
        f"{'+' if weight > 0 else '-'} {f'{number(abs(weight))} ' * (abs(weight) != 1)}{shown(name)}"
        for name, weight in sorted(terms, key=lambda term: term[1] < 0)
    )
    return " ".join(texts).removeprefix("+ ")


def headline(found: Findings) -> str:
    setting = found.best.setting
    is_on = any(name in found.chosen for name in applied(setting, found.holds)) or (
        found.has_inputs and found.spells_all
    )
    return f"Best so far: {spell_in(found, setting, 4) if is_on else 'apply nothing'}"


def answer(found: Findings) -> list[str]:
    """What the recommendation does, and how sure that is. Each sentence names what it is about."""
    best, name = found.best, "this setting"
    if found.names_actions and len(applied(best.setting, found.holds)) < 3:
        name = spell_in(found, best.setting) if best.setting else "the control"
    sentences = [] if found.campaign.n_samples else ["There are no samples yet, so this rests on assumptions alone."]
    sentences += [] if found.measure == "violation" else [_outcome(found, name)]
    if found.goal.has_limits:
        chance = best.probability_feasible if best.actions is None else best.actions["probability_feasible"].iloc[0]
        sentences.append(f"The chance that {name} keeps the limits is {percent(chance)}.")
    if best.probability_of_success < 1:
        sentences.append(f"The chance that a run of {name} gives a result is {percent(best.probability_of_success)}.")
    subject = name if best.setting and name != "this setting" else name.capitalize()
    if tried := found.samples_of(best.setting):
        sentences.append(f"{subject} has been measured in {count(tried, 'sample')}.")
    elif best.is_leap:
        sentences.append(f"{subject} is a leap: untried, and perhaps far worse than what was tried. Test it first.")
    else:
        sentences.append(f"{subject} has not been tried: test it before you rely on it.")
    # A large chance of being the least far would read as good news.
    is_in_vain = any(note.startswith(NONE_NEAR) for note in best.notes)
    if (actions := best.actions) is not None and len(actions) > 1 and not is_in_vain:
        odds = actions["probability_best"]
        kind = "actions" if found.names_actions else "candidates"
        text = f"The chance that {name} is the best of the {len(odds):,} {kind} is {percent(odds.iloc[0])}"
        rival = 1 + int(odds.iloc[1:].argmax())
        doubt = (
            f"; for {spell(actions['setting'].iloc[rival], 3, found.holds)}, the chance is {percent(odds.iloc[rival])}"
        )
        sentences.append(f"{text}{doubt * bool(found.names_actions and odds.iloc[0] < 0.9)}.")
    if found.context:
        sentences.append(f"All of this is for {_with_values(found, found.context)}.")
    if found.contexts.unknown:
        sentences.append(f"All of this is on average over {some(found.contexts.unknown)}, as seen so far.")
    if found.problem.pareto:
        sentences.append("Of the frontier's settings, this one has the best weighted sum of the objectives.")
    return sentences


def beyond_all_runs(found: Findings) -> list[str]:
    """Name each input whose recommended value no run with a result has reached."""
    if not (found.experiments and (found.has_inputs or found.spells_all)):
        return []
    parts = []
    for name, value in (found.in_full(found.best.setting) | found.context).items():
        tried = found.tried[name]
        if value is None or value_of(found, name, value) in [value_of(found, name, one) for one in tried]:
            continue
        if name in found.levers.choices or not tried or not min(tried) <= value <= max(tried):
            seen = some(dict.fromkeys(tried), 3) if name in found.levers.choices or not tried else _between(tried)
            parts.append(f"{_with_values(found, {name: value})} (results so far: {seen or 'none'})")
    return [f"Beyond all runs: {some(parts, 12, '; ')}."] if parts else []


def _between(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys([dose(min(values)), dose(max(values))]))


def best_run(found: Findings) -> list[str]:
    """Which experiment measured best, and which ones failed."""
    sentences = []
    if found.ranked:
        best = found.ranked[0]
        result = f"{name_of(found, best)}, with {quantity(found)} at {number(found.score(best.mean))}"
        # A distance that is measured has noise in it, and would only blur the one that is expected.
        result = result if found.measure == "objective" else name_of(found, best)
        if found.breaks_a_limit(best.mean[None])[0]:
            sentences.append(f"Nothing that was measured kept the limits. The nearest is {result}.")
        else:
            where = " at full fidelity" * bool(found.fidelity) + " within the limits" * found.goal.has_limits
            sentences.append(f"The best that was measured{where} is {result}.")
        settings, outliers = found.plan.model.beliefs[0][1].outliers()
        if torch.isfinite(outliers[(settings == best.row).all(-1)]).any():
            sentences.append("A value at that setting is set aside as an outlier.")
    elif found.fidelity:
        sentences.append(f"No run has a result at full fidelity, with {_with_values(found, found.fidelity.spec)}.")
    if failures := found.plan.dataset.failures:
        conditions = dict.fromkeys(spell_in(found, found.levers.setting(row)) for row in failures)
        which = _runs_at(found, sorted(found.numbering.failures), 12) if found.has_inputs else some(conditions, 8, "; ")
        sentences.append(f"Failed: {which}.")
    return sentences


def about_model(found: Findings) -> list[str]:
    """Which kind of model is used, and why."""
    learned = ["The graph was learned from the samples, and the doubt about the graph is included."]
    kind = "nonlinear" if found.is_curved else "linear"
    return [*learned * found.mixes_graphs, f"The model is {kind}. {found.campaign.mechanisms_reason}"]


def reconciliation(found: Findings) -> list[str]:
    """Why a pool's best distance is not that of the predicted means, if it is not."""
    if found.best.actions is None or found.measure != "distance":
        return []
    predicted = found.score(found.predicted["mean"].to_numpy())
    if predicted > _DISAGREEMENT * found.lead.value:
        is_typed = found.problem.target_samples is None
        hope = "can probably meet the target" if is_typed else "may have given the target's samples"
        return [f"The expected distance is more hopeful than the predicted means: it assumes that an action {hope}."]
    if found.lead.value > _DISAGREEMENT * predicted:
        return ["The predicted means are nearer to the target than the expected distance, which has their errors too."]
    return []


def about_baseline(found: Findings) -> list[str]:
    """Which setting the recommendation is compared with, unless that is the control."""
    if found.baseline_name == "control":
        return []
    own = {name: value for name, value in found.baseline.items() if name in found.levers.contexts}
    context = f", for {_with_values(found, own)}" if own != found.context else ""
    return [f"The {found.baseline_name} is {spell_in(found, found.baseline)}{context}."]


def largest_path(found: Findings) -> list[str]:
    """Which path contributes most to the change of the leading variable, if there are samples and it changes."""
    table = found.paths
    if not found.campaign.n_samples or table.empty or table["through"].iloc[0] == POOLED:
        return []
    path = table.iloc[0]
    variable = shown(path["variable"])
    lever = shown(path["lever"])
    *between, _ = path["through"]
    route = f"from {lever} through {some(between, joint=', then ')}" if between else f"the direct effect of {lever}"
    ends = number(path["lower"]), number(path["upper"])
    interval = f" (95% interval {ends[0]} to {ends[1]})" * (ends[0] != ends[1])
    total = table["contribution"][[name == path["variable"] for name in table["variable"]]].sum()
    return [
        f"The largest path to {variable} is {route}. It contributes {number(path['contribution'])}{interval} to a "
        f"change of {number(total)} from the {found.baseline_name}."
    ]


def costs(found: Findings) -> list[str]:
    """What each lever costs, if the problem says."""
    if not isinstance(found.problem.cost, Mapping):
        return []
    each = some((f"{lever} {number(cost)}" for lever, cost in found.problem.cost.items()), 24)
    return [
        f"Costs: {each}. After any initial design, experiments are chosen by their gain for each unit of cost. "
        "The best so far ignores them."
    ]


def gain(found: Findings, suggestions: Sequence[Setting]) -> list[str]:
    """What the next runs should gain, if that can be said, and whether to stop if that is nothing."""
    value = found.expected_gain(suggestions)
    if value != value:
        return []
    runs = "This run" if len(suggestions) == 1 else f"These {len(suggestions):,} runs"
    what = quantity(found)
    what = f"the {what}" if what == "objective" or found.measure != "objective" else what
    verb = "raise" if found.goal.sense > 0 else "lower"
    # The simulation's own error leaves two digits at most.
    amount = number(float(f"{value:.2g}"))
    text = f"{runs} should {verb} {what} by about {amount} beyond the best so far, on average over possible results."
    if not value:
        text = f"{runs} should not {verb} {what} any further."
    elif found.plan.is_screen:
        text += " In a screen that may be three times too high or too low."
    if not is_negligible(found, suggestions):
        return [text]
    if reason := reason_to_go_on(found, suggestions):
        return [text, f"Go on all the same: {reason}."]
    advice = "You can stop" if found.samples_of(found.best.setting) else "Run the best so far once, and then stop"
    return [text, f"{advice}, unless you suspect a better setting that no result hints at."]


def about_next_runs(found: Findings) -> list[str]:
    """How to read the table of next runs."""
    sentences = ["The results are predicted means."]
    if found.problem.safety is not None:
        sentences.append(
            f"The runs were to keep the limits with a chance of at least {100 * found.problem.safety:g}%. "
            "That is the model's chance, and no guarantee."
        )
    return sentences


def loops(found: Findings) -> list[str]:
    """How the graph's feedback loops are treated, if it has any."""
    if not (edges := found.feedback_edges):
        return []
    fate = "is learned as part of each lever's effect, once that lever has been tried"
    return [
        f"Feedback: to open the graph's loops, the model leaves out {count(len(edges), 'edge')} "
        f"({some(f'{cause} -> {effect}' for cause, effect in edges)}). What went round the loops "
        f"{fate if found.problem.learn_effects else 'is ignored, since effects are not learned'}."
    ]


def repairs(found: Findings) -> list[str]:
    """Which edges the data add to a drawn graph, and which they doubt."""
    if found.learns_graph:
        return []
    added = [edge for edge in found.edges if edge.is_added]
    doubted = [edge for edge in found.edges if edge.is_doubted]
    sentences = []
    if added:
        sentences.append(f"Added edges were not drawn, but are likely: {some(map(_with_probability, added))}.")
    if doubted:
        sentences.append(f"Doubted edges were drawn, but are unlikely: {some(map(_with_probability, doubted))}.")
    return sentences


def _with_probability(edge: Edge) -> str:
    return f"{edge.cause} -> {edge.effect} ({percent(edge.probability)})"


def scores(found: Findings, label: Callable[[object], str] = shown) -> list[str]:
    """For the first few targeted variables, the shares of their variation that are predicted at held-out settings."""
    # A negative R² is worse than a constant, which predicts nothing either.
    shares = found.skill.clip(lower=0)
    return [
        f"{label(name)}: {with_graph:.0%} with the graph, {without:.0%} from the inputs alone"
        for name, with_graph, without in shares.itertuples()
    ]


def _outcome(found: Findings, name: str) -> str:
    lead, before, what = found.lead, found.score(found.control), quantity(found)
    what = f"the {what}" if what == "objective" or found.measure == "distance" else what
    text = f"With {name}, expect {what} to be {number(lead.value)} (95% interval {span(lead)})"
    if found.measure == "distance" and lead.value >= before * (1 - 1e-9):
        return f"{text}: no nearer than the {found.baseline_name}, at {number(before)}."
    return f"{text}, against {number(before)} for the {found.baseline_name}."


def more(n: int, noun: str) -> str:
    return f"and {count(n, f'more {noun}')}" if n > 0 else ""
