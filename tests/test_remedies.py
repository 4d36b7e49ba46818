"""Every remedy that a message suggests works when pasted.

A case is a short phrase of a message, and a ``partial`` that provokes it: as an error, a warning
or the text that the call returns. The test reads each remedy from the message and calls again with
it. A keyword goes to the model if that is the first argument and has such a field, and otherwise
to the function. "Leave dist out" is understood too. The call must then raise and warn of nothing.

Where the text alone is not enough, a third item maps words of the message to what a user would do:

    {"dt=": 1.0}                          the value for a blank
    {"Leave it out": {"search": OUT}}     the keywords to change
    {"jaxvol.to_returns": lambda: ...}    another call

The last tests scan the package for messages that hold code, and ask for a case for each. So the
phrase must lie in the same string as the code, and clear of any value that is filled in.
"""

import ast
import dataclasses
import multiprocessing
import re
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol import fit
from jaxvol.data.keywords import FROM_ARCH
from tests.support import WILD, S, garch_paths

OUT = object()

Y = S[:400]
PAIR = pd.DataFrame(garch_paths(400, 2, seed=1), columns=["a", "b"])
GAP = np.where(np.arange(400) == 100, np.nan, Y)
PRICES = 100 * np.exp(S[400:800].cumsum() / 100)
UNEVEN = np.where(np.arange(400) % 5, 1.0, 3.0)
SPANS = pd.Series(pd.to_timedelta(UNEVEN, "D"))
ONE_DAY = (np.arange(400) == 50).astype(float)
# Its returns are correlated, and so are their squares.
SERIAL = np.convolve(WILD, [1, 0.8])[:400]
# EGARCH has its maximum at a kink.
KINKED = garch_paths(400, 1, seed=26)[:, 0]

GARCH, LOG, COGARCH = jv.GARCH(), jv.LogARCH(), jv.COGARCH()
LOG_T, LOG_MEAN = jv.LogARCH(dist="t"), jv.LogARCH(mean="constant")
LOG_LIMITED, DIFFUSION = jv.LogARCH(max_persistence=0.9), jv.GARCHDiffusion()
CCC, JUMPY = jv.CCC(GARCH), jv.COGARCH(jump_rate=1e6)
TARGETED, REALIZED = jv.GARCH(targeting=True), jv.RealizedGARCH(mean="zero")
MEASURED = 0.3 + np.convolve(Y**2, [0.3, 0.2, 0.2])[:400]
# Parameters, in order.
EXPLOSIVE, CO_USUAL, DIFFUSING = [0, 0.1, 0.3, 0.8], [0.1, 0.1, 0.05], [0.1, 1, 0.2]
TOO_PERSISTENT = {"alpha[1]": 0.5, "beta[1]": 0.51}


class OwnNormal(jv.Distribution):
    def logpdf(self, params, z):
        return -0.5 * (np.log(2 * np.pi) + z**2)


OWN = jv.GARCH(dist=OwnNormal())


class Halved(jv.LogARCH):
    def step(self, params, news, levels):
        return super().step(params, news, levels) / 2


def fit_to_heavy_tails(model):
    return fit(model, jv.simulate(model, [0, 0.5, 0.3, 0, 0.4, 0.5], 2000, seed=0).returns)


def capped(p):
    return 0.5 - p["alpha[1]"]


def curved(p):
    return p["alpha[1]"] ** 3 + p["alpha[1]"] - 0.05


def on_circle(p):
    return p["alpha[1]"] ** 2 + p["beta[1]"] ** 2 - 0.6


def in_small_disc(p):
    return 0.02**2 - (p["alpha[1]"] - 0.3) ** 2 - (p["beta[1]"] - 0.3) ** 2


@cache
def fitted(model):
    if isinstance(model, jv.GARCHDiffusion):
        return fit(model, Y, dt=1, fixed=DIFFUSING)
    return fit(model, PAIR) if model == CCC else fit(model, Y, dt=1 if model.uses_dt else None)


def ratio_on_two_maxima(**options):
    """The default search ends at beta = 0.94, and the highest maximum is at beta = 0."""
    small, large = jv.GARCH(mean="zero", dist="t"), jv.GJR(mean="zero", dist="t")
    y = jv.simulate(large, [0.05, 0.05, 0.05, 0.88, 7], 500, reps=230, seed=0).returns[:, 229]
    return jv.lr_test(fit(small, y), fit(large, y, **options))


def notes(model, y, **options):
    return " ".join(fit(model, y, **options).summary().notes)


def forecast(model, **options):
    return fitted(model).forecast(2, **options)


def forecast_with_regressor(**options):
    return fit(LOG, Y, variance_x=ONE_DAY).forecast(**options)


def far_tail(model, **options):
    return fitted(model).forecast(**options).value_at_risk(0.001)


def joint_risk(**options):
    return fitted(CCC).forecast().value_at_risk(**options)


def update(model, **options):
    return fitted(model).update(**options)


def bootstrap(model, **options):
    return jv.bootstrap(fitted(model), draws=4, **options)


def residual_bootstrap(model, **options):
    """An estimate that was negative ends on its bound, so that warning is due."""
    with warnings.catch_warnings(action="ignore", category=jv.BoundaryWarning):
        return jv.bootstrap(fit(model, Y[:200], **options), scheme="residual", draws=4, seed=0)


def rolling_risk(model, **options):
    return jv.rolling(model, Y, window=399, dt=1, fixed=DIFFUSING).value_at_risk(0.05, **options)


def simulate(model, params, **options):
    return jv.simulate(model, params, nobs=10, seed=0, **options)


def sample_path(model, **options):
    return jv.sample_path(model, CO_USUAL, 5, burn=0, **{"dt": 1.0} | options)


def slope_in_gap(model):
    return jax.grad(lambda dt: sample_path(model, key=jax.random.key(0), dt=dt).variance[-1])(1.0)


def profile(model, **options):
    return fit(model, Y, **options).conf_int(kind="profile", parameters="omega")


def weak_intervals(**options):
    weak = fit(GARCH, garch_paths(400, 1, seed=3, alpha=0.05)[:, 0])
    weak.conf_int(**options)
    return " ".join(weak.summary().notes)


def study(model, params, **options):
    return jv.monte_carlo(model, params, nobs=400, reps=1, seed=0, **options)


def reload(saved, **options):
    with tempfile.TemporaryDirectory() as folder:
        fitted(saved).save(path := Path(folder, "fit"))
        return jv.load(path, **options)


def clone_notes(model, **options):
    """Chains this short mix poorly, and warn of it."""
    with warnings.catch_warnings(action="ignore"):
        found = jv.data_clone(model, Y, clones=1, chains=2, draws=20, warmup=20, seed=0, **options)
    return " ".join(found.summary().notes)


def in_processes(mp_context=None):
    """In a process of its own, since the test runner's must not fork."""
    code = f"""
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import jaxvol as jv
context = multiprocessing.get_context({mp_context.get_start_method() if mp_context else "fork"!r})
with ProcessPoolExecutor(1, context) as pool:
    jv.monte_carlo(jv.ARCH(), [0, 1, 0.3], nobs=50, reps=4, seed=0, statistic=max, executor=pool)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    if done.returncode:
        raise jv.InputError(done.stderr.splitlines()[-1])


def case(phrase, call, by_words=None, *, slow=False):
    first = [getattr(call.func, "__name__", ""), *(type(x).__name__ for x in call.args[:1])]
    name = re.sub(r"\W+", "_", " ".join([phrase, *first])).strip("_")
    return pytest.param(phrase, call, by_words or {}, id=name, marks=[pytest.mark.slow] * slow)


BY_PROFILE = {
    'conf_int(kind="profile")': lambda: fit(jv.EGARCH(), KINKED).conf_int(
        kind="profile", parameters="omega"
    )
}

# fmt: off
CASES = [
    # Data
    case("to skip such rows", partial(fit, GARCH, GAP)),
    case("to skip such rows", partial(fit, CCC, PAIR.assign(a=GAP))),
    case("to skip such rows", partial(jv.fit_many, GARCH, PAIR.assign(a=GAP))),
    case("to skip such rows", partial(jv.select, [GARCH], GAP)),
    case("to skip such rows", partial(jv.rolling, LOG, GAP, window=398)),
    case("to skip such rows", partial(jv.gets, LOG, GAP, diagnostics=False)),
    case("to skip such rows", partial(jv.arch_lm, GAP, 2)),
    case("to skip such rows", partial(jv.variance_autocovariance, GAP, 1, seed=0)),
    case("to skip such rows", partial(update, GARCH, new_data=[0.1, np.nan, 0.2])),
    case("Fill it in, or pass missing=\"drop\".", partial(update, GARCH, new_data=[np.nan, 0.2])),
    case("missed the maximum", partial(ratio_on_two_maxima)),
    case("or their ratios", partial(fit, GARCH, PRICES),
         {"jaxvol.to_returns": lambda: fit(GARCH, jv.to_returns(PRICES))}),
    case("If they are prices", partial(update, GARCH, new_data=PRICES),
         {"jaxvol.to_returns": {"new_data": jv.to_returns(PRICES, percent=True)}}),
    case("needs the time gaps", partial(fit, COGARCH, Y), {"dt=": 1.0}),
    case("needs the time gaps", partial(jv.select, [GARCH, COGARCH], Y), {"dt=": 1.0}),
    case("takes equal gaps", partial(fit, DIFFUSION, Y, dt=UNEVEN, fixed=DIFFUSING),
         {"one number as dt": {"dt": 1.0}}, slow=True),
    case("For time gaps", partial(fit, COGARCH, Y, dt=SPANS),
         {"jaxvol.time_gaps": lambda: jv.time_gaps(SPANS),
          'pandas.Timedelta("1D")': {"dt": SPANS / pd.Timedelta("1D")}}),
    case("needs the realized variances", partial(fit, REALIZED, Y), {"realized=": MEASURED}),
    case("since the model takes its logarithm",
         partial(fit, REALIZED, Y, realized=MEASURED * (1 - ONE_DAY)),
         {'mark it with NaN and pass missing="drop"':
          {"realized": np.where(ONE_DAY, np.nan, MEASURED), "missing": "drop"}}),
    case("put in calendar periods", partial(fit, jv.GARCHMIDAS(3), Y), slow=True),
    # Models
    case("HARCH has no window", partial(jv.HARCH, lags=())),
    case("For lags", partial(jv.GARCH, mean="ar")),
    case("For lags", partial(jv.MultiLogGARCH, mean="ar")),
    case("COGARCH has no lags", partial(jv.COGARCH, mean=jv.ARMA(ar=1))),
    case("IGARCH has no long-run variance", partial(jv.IGARCH, presample="unconditional")),
    case("jump_rate has no effect", partial(jv.COGARCH, simulation="discrete", jump_rate=2),
         {"Leave it out": {"jump_rate": OUT}}),
    case("jump_rate times the longest", partial(simulate, JUMPY, CO_USUAL, dt=1)),
    case("Pass other limits", partial(jv.Parameter, "omega", 0.01, np.inf, units=2),
         {"to fit as bounds=": lambda: fit(GARCH, Y, bounds={"omega": (0.01, None)})}),
    case("jaxvol.fit(model, y).forecast", partial(getattr, GARCH, "forecast"),
         {"jaxvol.fit(model, y).forecast": lambda: fit(GARCH, Y).forecast()}),
    case("To lift the limit", partial(simulate, GARCH, EXPLOSIVE)),
    case("To lift the limit", partial(fit, GARCH, Y, fixed=TOO_PERSISTENT)),
    case("or another first variance", partial(simulate, COGARCH, [0.1, 0.09, 0.1], dt=1)),
    case("so uneven", partial(fit_to_heavy_tails, jv.LogARCH(2, mean=jv.ARMA(ar=2))), slow=True),
    # Methods
    case("is derived from the equation", partial(fit, Halved(), Y, method="least_squares")),
    case("linear estimator is for ARCH(p)", partial(fit, GARCH, Y, method="linear")),
    case("has no likelihood scores", partial(fit, jv.ARCH(), Y, method="linear", covariance="opg")),
    case("takes the shocks as observed",
         partial(jv.asymptotic_distribution, LOG_MEAN, {"omega": 0, "alpha[1]": 0.2}, 100)),
    case("is for GARCHDiffusion at equal gaps", partial(fit, GARCH, Y, method="moments")),
    case("which searches", partial(fit, LOG, Y, search="full"),
         {"Leave it out": {"search": OUT}}),
    case("cannot estimate the shape", partial(fit, LOG_T, Y, method="least_squares")),
    case("cannot impose max_persistence", partial(fit, LOG_LIMITED, Y),
         {"Leave it out": {"max_persistence": OUT}}),
    case("derives it from E ln z²", partial(fit, LOG, Y, fixed={"omega": 0})),
    case("derives it from E ln z²", partial(fit, jv.MultiLogARCH(), PAIR, fixed={"omega": 0}),
         slow=True),
    case("is an inequality", partial(fit, LOG, Y, constraints=capped),
         {"jaxvol.Equality": {"constraints": jv.Equality(capped)}}),
    case("which takes any constraint", partial(fit, LOG, Y, constraints=jv.Equality(curved))),
    case("does not apply to", partial(fit, LOG, Y, covariance="opg")),
    case("corrects a pseudo-likelihood", partial(fit, GARCH, Y, method="indirect")),
    case("estimates the dynamics of DCC", partial(fit, CCC, PAIR, method="composite"),
         {"Leave it out": {"method": OUT}}),
    case("omega follows from the sample", partial(fit, TARGETED, Y, fixed={"omega": 0.1}),
         {"Leave that out": {"fixed": OUT}}),
    case("is for GARCH or GJR with", partial(fit, GARCH, Y, method="targeting"),
         {"with targeting=True": {"targeting": True}}),
    case("For the process itself", partial(notes, COGARCH, Y, dt=1), slow=True),
    # Pure functions and shocks
    case("so it takes no shocks", partial(sample_path, COGARCH, shocks=Y[:5])),
    case("so it has no such derivative", partial(slope_in_gap, COGARCH)),
    # Results
    case("A profile needs a maximum", partial(profile, jv.ARCH(), method="linear")),
    case("Use the profile-likelihood", partial(weak_intervals), slow=True),
    case("rests on one observation", partial(notes, LOG, Y, variance_x=ONE_DAY)),
    case("A residual is zero", partial(notes, jv.EGARCH(), KINKED), BY_PROFILE, slow=True),
    case("so pass its values", partial(forecast_with_regressor), {"variance_x=": 0.0}),
    case("has no formula beyond one step", partial(forecast, jv.APARCH(), method="exact"),
         {"leave it out": {"method": OUT}}, slow=True),
    case("cannot be resampled", partial(forecast, DIFFUSION, method="historical"), slow=True),
    case("residuals. Use", partial(far_tail, LOG)),
    case("Correlations have no formula", partial(forecast, CCC, method="exact")),
    case("For one series alone", partial(joint_risk)),
    case("has code of your own", partial(reload, OWN), {"model=": OWN}),
    # Studies
    case("seed is required", partial(jv.variance_autocovariance, Y, 1, seed=None)),
    case("seed is required", partial(bootstrap, LOG), slow=True),
    case("needs a VarianceModel", partial(bootstrap, COGARCH, scheme="residual", seed=0),
         slow=True),
    case("keep every variance positive",
         partial(residual_bootstrap, jv.ARCH(8), method="linear_unconstrained")),
    case("has no error distribution of its own", partial(rolling_risk, DIFFUSION, method="exact"),
         slow=True),
    case("fails its diagnostics", partial(jv.gets, jv.LogARCH([5]), WILD[:400])),
    case("executor forks its workers", partial(in_processes), slow=True),
    # Samplers
    case("whose errors need", partial(clone_notes, COGARCH, dt=1),
         {'fit with method="indirect"': lambda: fit(COGARCH, Y, dt=1, method="indirect")},
         slow=True),
    case("density is zero at every", partial(clone_notes, GARCH, constraints=in_small_disc),
         {"start=": {"alpha[1]": 0.3, "beta[1]": 0.3}}, slow=True),
    case("a sampler of the second", partial(clone_notes, TARGETED), slow=True),
    case("A sampler cannot hold", partial(clone_notes, GARCH, constraints=jv.Equality(on_circle)),
         {"fixed=": {"alpha[1]": 0.2, "beta[1]": 0.56**0.5}}, slow=True),
]

# Here a message's usual remedy is of no use. It must offer another that works, or none.
DEAD_ENDS = [
    case("is an inequality", partial(fit, LOG_MEAN, Y, constraints=lambda p: p["mu"]),
         {"jaxvol.Equality": {"constraints": jv.Equality(lambda p: p["mu"])}}),
    case("is not linear", partial(fit, LOG, Y, constraints=curved),
         {"jaxvol.Equality": {"constraints": jv.Equality(curved)}}),
    case("is not linear",
         partial(fit, LOG_MEAN, Y, constraints=jv.Equality(lambda p: p["mu"] ** 2 - 0.01))),
    case("bounds", partial(fit, LOG_MEAN, Y, bounds={"mu": (0, 1)})),
    case("is a closed form", partial(fit, jv.LogARCH(range(1, 70)), Y, search="full")),
    case("has no dist", partial(jv.gets, LOG_T, Y, diagnostics=False)),
    case("max_persistence", partial(jv.gets, LOG_LIMITED, Y, diagnostics=False)),
    case("omega", partial(jv.gets, LOG, Y, fixed={"omega": 0}, diagnostics=False)),
    case("fails its diagnostics", partial(jv.gets, jv.LogARCH([5]), SERIAL)),
    case("gets searches by least squares", partial(jv.gets, CCC, PAIR),
         {"use select": lambda: jv.select([CCC], PAIR)}),
    case("equal gaps", partial(fit, DIFFUSION, Y, dt=UNEVEN, method="moments")),
    case("new_data", partial(update, GARCH, new_data=Y)),
    case("new_data", partial(update, GARCH, new_data=[np.nan], missing="drop")),
    case("new_data looks like prices", partial(update, GARCH, new_data=100.0),
         {"jaxvol.to_returns": lambda: jv.to_returns([100.0])}),
    case("COGARCH", partial(fit, jv.CCC([GARCH, COGARCH]), PAIR), {"dt=": 1.0}),
    case("COGARCH", partial(study, GARCH, CO_USUAL, true_model=COGARCH), {"dt=": 1.0}),
    case("persistence", partial(simulate, COGARCH, [0.1, 0.09, 0.1], dt=1)),
    case("params give a variance", partial(simulate, DIFFUSION, [0.1, 0, 0.1], dt=1),
         {"as presample": {"presample": 1.0}}, slow=True),
    case("not the one that was saved", partial(reload, OWN, model=GARCH),
         {"or None": {"model": None}}),
    case("DCC", partial(fit, jv.DCC, PAIR), {"as in DCC()": lambda: fit(jv.DCC(), PAIR)}),
    case("Standard errors", partial(notes, jv.EGARCH(), KINKED, covariance="opg"), BY_PROFILE,
         slow=True),
]
# fmt: on

# These only name a function, with nothing to paste.
NOT_ADVICE = ["must be the result of jaxvol.fit", "jaxvol.{}", "<progress ", "<caption "]

# Advice runs from one of these words to the end of its sentence.
ADVICE = re.compile(
    r"\b(?:add|call|compare|convert|create|fill|fit(?= with| the| again)|give|leave|lower|need|pass"
    r"|set|try|use|wrap)\b.*?(?=\.\s|\.?$)",
    re.IGNORECASE,
)
VALUE = r""""[^"]*"|'[^']*'|\{[^}]*\}|[\w.]*\w(?:\([^)]*\))?"""
PIECE = re.compile(
    rf"[Ll]eave out (?P<out>\w+)(?:=(?:{VALUE}))?|[Ll]eave (?!it )(?P<left>\w+) out"
    rf'|(?P<keyword>\w+)=(?P<value>{VALUE})?|(?P<bare>"\w+")|(?P<name>jaxvol\.\w+)|(?P<next>\bor\b)'
)
SHOWN_MODEL = re.compile(r"(?<![\w.=])[A-Z]\w*\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")


def remedies(message, by_words):
    """Each remedy of a message: the keywords to change, or another call."""
    known = {words: how for words, how in by_words.items() if words in message}
    spelt = {words: how for words, how in known.items() if not re.fullmatch(r"\w+=", words)}
    found, text = list(spelt.values()), SHOWN_MODEL.sub("", message)
    for advice in ADVICE.finditer(text):
        found.append({})
        for piece in PIECE.finditer(text, *advice.span()):
            if not piece["next"] and any(piece[0] in words for words in spelt):
                continue
            keyword, value = piece["keyword"], piece["value"] or piece["bare"]
            if piece["bare"]:
                keyword = re.findall(r'(\w+)="', text[: piece.start()])[-1]
            if piece["next"] or keyword in found[-1]:
                found.append({})
            if left := piece["out"] or piece["left"]:
                found[-1][left] = OUT
            elif value:
                scope = {"jaxvol": jv, "multiprocessing": multiprocessing}
                found[-1][keyword] = eval(value, scope)
            elif keyword and f"{keyword}=" in known:
                found[-1][keyword] = known[f"{keyword}="]
            elif not piece["next"]:
                pytest.fail(f"The case must say how to follow {piece[0]} in: {message}")
    return [remedy for remedy in found if remedy]


def pasted(call, changes):
    """The call with these keywords changed, each in its model or in the call itself."""
    args, keywords = list(call.args), dict(call.keywords)
    is_model = args and dataclasses.is_dataclass(type(args[0]))
    defaults = {f.name: f.default for f in dataclasses.fields(args[0])} if is_model else {}
    if own := {k: defaults[k] if v is OUT else v for k, v in changes.items() if k in defaults}:
        args[0] = dataclasses.replace(args[0], **own)
    keywords |= {k: v for k, v in changes.items() if k not in own}
    return call.func(*args, **{k: v for k, v in keywords.items() if v is not OUT})


def said(call):
    """The errors and warnings of a call, and the text that it returns."""
    complaints, result = [], None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except (jv.InputError, AttributeError) as error:
            complaints.append(str(error))
    # A caveat on the inference does not keep a call from working.
    caveats = [str(w.message) for w in caught if w.category is jv.InferenceWarning]
    complaints += [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    text = result if isinstance(result, str) else " ".join(caveats)
    return [x for x in complaints if x not in caveats], text


def follow(phrase, call, by_words):
    """Provoke a message, follow each of its remedies, and return them."""
    complaints, text = said(call)
    message = next((m for m in [*complaints, text] if phrase in m), None)
    assert message, f"No message has this phrase: {[*complaints, text]}"
    found = remedies(message, by_words)
    for remedy in found:
        assert callable(remedy) or not already_set(call, remedy), f"Already set: {message}"
        complaints, _ = said(remedy if callable(remedy) else partial(pasted, call, remedy))
        assert not complaints, f"{message}\nFollowing {remedy} gives: {complaints}"
    return found


def already_set(call, changes):
    return all(isinstance(v, str) and call.keywords.get(k) == v for k, v in changes.items())


@pytest.mark.parametrize(("phrase", "call", "by_words"), CASES)
def test_remedy_works_when_pasted(phrase, call, by_words):
    assert follow(phrase, call, by_words), "The message offers no remedy."


@pytest.mark.parametrize(("phrase", "call", "by_words"), DEAD_ENDS)
def test_no_remedy_leads_to_a_dead_end(phrase, call, by_words):
    follow(phrase, call, by_words)


@pytest.mark.parametrize("keyword", FROM_ARCH)
def test_the_code_offered_for_a_keyword_of_archs_runs(keyword):
    hint, scope = FROM_ARCH[keyword], {"jaxvol": jv, "y": Y}
    for code in re.findall(r"jaxvol\.\w+(?:\(.*\))?|y\[.*?\]", hint):
        assert eval(code, scope) is not None
    for option in re.findall(r'covariance="\w+"', hint):
        assert eval(f"jaxvol.fit(jaxvol.GARCH(), y, {option})", scope).converged


def strings(node):
    """The strings below a node, less docstrings, with {} for each value that is filled in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(x.value if isinstance(x, ast.Constant) else "{}" for x in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from strings(child)


def suggests_code(text):
    """A value that is filled in counts only within advice. Elsewhere it repeats the user's own."""
    if re.fullmatch(r"[\w.]+", text):
        return False
    literal = re.search(r"\w=(?![={])|\{\}=(?![={])|jaxvol\.[\w{]", text)
    return bool(literal) or any(re.search(r"[\w}]=\{", part) for part in ADVICE.findall(text))


@cache
def messages_with_code():
    package = Path(jv.__file__).parent
    apart = package / "cli", package / "io" / "files"
    files = [f for f in package.rglob("*.py") if not any(map(f.is_relative_to, apart))]
    found = (text for f in files for text in strings(ast.parse(f.read_text("utf-8"))))
    return sorted(set(filter(suggests_code, found)))


def test_every_message_that_suggests_code_has_a_case():
    phrases = [*(entry.values[0] for entry in CASES), *NOT_ADVICE, *FROM_ARCH.values()]
    lacking = [text for text in messages_with_code() if not any(p in text for p in phrases)]
    assert not lacking, "Add to CASES:\n" + "\n".join(lacking)


def test_no_phrase_stands_for_two_messages():
    for phrase in {entry.values[0] for entry in CASES}:
        assert len([text for text in messages_with_code() if phrase in text]) <= 1, phrase
    for phrase in NOT_ADVICE:
        assert len([text for text in messages_with_code() if phrase in text]) == 1, phrase


def test_the_scan_tells_advice_from_other_text():
    source = """
'''A docstring with method="linear".'''
a = f"{name} is odd. " 'Use method="linear".', f"Pass it as {name}=.", f"Try lags={n}."
b = "See jaxvol.fit.", f"method={method!r} is not known.", "a + b <= 1", "jaxvol.data"
"""
    found = [suggests_code(text) for text in strings(ast.parse(source))]
    assert found == [True, True, True, True, False, False, False]
