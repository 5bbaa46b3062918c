"""Calls that use each named choice, each option behind a `**`, and each flag of the command.

Most ask a saved fit, so that their answers are numbers. Of a new fit they ask only what no seed
and no default prior can change.
"""

import dataclasses
import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.optimize

import psomh

from ..answers import command, output
from .saved import FITS, NEW, ROAD, ROWS, in_pieces, printed_priors, short_run, stated
from .tables import FOLDER

_OPENED = {
    "fit": "gaussian",
    "glm": "trusted",
    "particles": "mixture-smc",
    "binomial": "command-flags",
    "counts": "command",
    "own": "model-blocks",
}
"""The saved fits that the questions use: each one's name in Python, and its file."""


def namespace():
    """The names that a question may use. It also puts files in the working directory."""
    for path in [*FOLDER.glob("*.csv"), *(FITS / f"{name}.psomh" for name in _OPENED.values())]:
        shutil.copy(path, ".")
    fits = {key: psomh.load(f"{name}.psomh") for key, name in _OPENED.items()}
    modules = {"dataclasses": dataclasses, "pickle": pickle, "scipy": scipy}
    tables = {"rows": ROWS, "new": NEW, "road": ROAD}
    helpers = {f.__name__: f for f in (command, in_pieces, printed_priors, stated)}
    return globals() | fits | modules | tables | helpers


def keys(mapping):
    """A table's columns or a dict's keys, in a form that lets a later release add to them."""
    return dict.fromkeys(mapping, True)


def raised(call, *classes):
    """Whether the error of `call()` is of each class."""
    try:
        call()
    except Exception as error:
        return [isinstance(error, cls) for cls in classes]
    return None


def formula(text, data=ROWS, **arguments):
    return psomh.GLMM.from_formula(text, data, **arguments)


def same_family(response, name, alias):
    first, second = (short_run(formula(f"{response} ~ x", family=f)) for f in (name, alias))
    return np.array_equal(first.draws["coef"], second.draws["coef"])


def smc(**settings):
    model = psomh.NormalMixture(ROWS.real[:8], 2)
    return short_run(model, method=psomh.Method("asmc", moves=1, **settings), draws=60)


def bowl(x, centre=0.5):
    return np.sum((x - centre) ** 2, axis=-1)


def search(verb=psomh.minimize, fun=bowl, **options):
    return verb(fun, **{"bounds": [(-1, 2)] * 2, "max_evals": 200, "seed": 1} | options)


def panels(draw, *arguments, **options):
    """The shape of the axes that a plot returns."""
    from matplotlib import pyplot

    try:
        return np.shape(draw(*arguments, **options))
    finally:
        pyplot.close("all")


def exported(fit, **options):
    import xarray

    fit.to_netcdf("fit.nc", **options)
    with xarray.open_datatree("fit.nc", engine="h5netcdf") as tree:
        return {name: keys(group.data_vars) for name, group in tree.children.items()}


def fitted(flags, text="real ~ x + (1|g)", table="rows.csv", stdin=b""):
    """The fit that `psomh fit` saves. `flags` override a short run's."""
    short = "--draws 10 --chains 1 --seed 1 --out new.psomh"
    output(f"fit {table} '{text}' {short} {flags}", stdin)
    return psomh.load("new.psomh")


def response(flags, content, encoding="utf-8"):
    """The response and the groups that `psomh fit` reads from a file of this text."""
    Path("table.txt").write_bytes(content.encode(encoding))
    return observed(fitted(flags, "y ~ (1|g)", "table.txt"))


def observed(fit):
    return fit.check(seed=1).table["observed"].to_numpy(), fit.labels["effect_g"]


def workbook():
    with pd.ExcelWriter("book.xlsx") as book:
        for sheet, rows in {"first": ROWS[:6], "second": ROWS[6:12]}.items():
            rows.to_excel(book, sheet_name=sheet, index=False)
    return "book.xlsx"


def csv(line):
    return pd.read_csv(io.StringIO(output(line)))


def document(line):
    return json.loads(output(line))


def mentions(line, *words):
    text = output(line)
    return [word in text for word in words]


def page(line, name):
    output(line)
    return "<html" in Path(name).read_text("utf-8")


_FAMILIES = [
    ("real", "gaussian", "identity"),
    ("positive", "lognormal", "identity"),
    *(("hit", "bernoulli", link) for link in ("logit", "probit", "cloglog")),
    *(("cbind(s, f)", "binomial", link) for link in ("logit", "probit", "cloglog")),
    ("count", "poisson", "log"),
    ("count", "negative_binomial", "log"),
    ("positive", "gamma", "log"),
    ("share", "beta", "logit"),
]
_SPELLINGS = ["negativebinomial", "negbinomial", "negbin", "negative-binomial", "Negative Binomial"]
_DIAGNOSTICS = {
    "geweke": "first=0.2, last=0.4",
    "heidelberger": "level=0.1, precision=0.2",
    "raftery": "quantile=0.25, accuracy=0.1, prob=0.9",
    "hellinger": "batches=3",
    "ks": "",
    "gelfand": "batches=3",
    "cumulative": "batches=3, quantiles=[0.1, 0.9]",
    "autocorrelation": "",
    "batch-means": "size=10",
    "multivariate-rhat": "",
}
_KERNELS = [k + order for k in ("rw", "lw", "t-lw", "de") for order in ("", "-mean", "-variance")]
_PRIORS = [
    "coef=Normal(0, 10)",
    "coef[x]=Normal(0.5, 0.2)",
    "sd[g]=HalfNormal(2)",
    "sd[residual]=HalfT(3, 1)",
    "sd[h]=Exponential(2)",
    "variance[area]=InverseGamma(3, 2)",
    "correlation=LKJ(2)",
]
_PRIOR_FLAGS = " ".join(f"--prior '{prior}'" for prior in _PRIORS)
_SUMMARY, _PREDICT = "summary gaussian.psomh", "predict command.psomh"
_SHORT_FIT = "fit rows.csv 'real ~ x + (1|g)' --draws 10 --seed 1"
_NEW_ROWS = "x;arm;g;h\\n0,5;low;Zoë;1\\n-1,25;mid;a;2\\n"

QUESTIONS = {
    "families": [
        *(
            f"list(short_run(formula('{y} ~ x', family='{family}', link='{link}')).draws)"
            for y, family, link in _FAMILIES
        ),
        "same_family('real', 'gaussian', 'normal')",
        *(f"same_family('count', 'negative_binomial', '{alias}')" for alias in _SPELLINGS),
    ],
    "models": [
        "psomh.icar(road, n=7).toarray()",
        "psomh.random_walk(4).toarray()",
        "psomh.moran_basis(road + [(2, 3), (5, 6)], np.ones(7), rank=2)",
        "short_run(formula('real ~ arm + (1|g)', rows.to_dict('list'))).labels",
        "short_run(formula('real ~ arm + (1|g)', __import__('polars').from_pandas(rows))).labels",
        "short_run(formula('real ~ arm + (1|g)', __import__('pyarrow').table(rows))).labels",
        "printed_priors(fit.model.with_priors(stated()))",
        "psomh.Normal(0, 2) == psomh.Normal(mean=0, sd=2), psomh.Priors() == psomh.Priors()",
        "dataclasses.asdict(dataclasses.replace(psomh.HalfT(3), scale=2))",
        "dataclasses.replace(stated(), sd=None).coef.sd",
        "isinstance(fit, psomh.Fit), isinstance(fit.model, psomh.GLMM)",
        "isinstance(particles.model, psomh.NormalMixture), isinstance(fit.advice(), str)",
        "pickle.loads(pickle.dumps(fit)).predict(new)",
    ],
    "errors": [
        "raised(lambda: formula('absent ~ x'), ValueError)",
        "raised(lambda: formula('real ~ x', rows.assign(x=np.nan)), ValueError)",
        "raised(lambda: short_run(in_pieces(), method='groupwise'), psomh.NotApplicableError)",
        "raised(lambda: short_run(fit.model, method='no such method'), ValueError)",
        "raised(lambda: short_run(fit.model, method=psomh.Method('imh', absent=1)), TypeError)",
        "raised(lambda: psomh.find_mode(psomh.Model(lambda x: 0.0, {'x': psomh.Real()}), seed=1), "
        "psomh.ModeError)",
        "raised(lambda: psomh.load('rows.csv'), ValueError)",
    ],
    "estimates": [
        "fit.summary(['coef[x]', 'sd_g'], quantiles=[0.025, 0.975])",
        "glm.intervals()",
        *(
            f"glm.intervals('coef', prob=0.8, kind='{kind}')"
            for kind in ("equal-tailed", "hdi", "disjoint")
        ),
        "fit.suggest_blocks(threshold=0.6)",
        "fit.discard(4).thin(2).draws",
        "fit.predict(new, kind='mean', effects=['g'], terms=None, offset=new.z)",
        "binomial.predict(new, kind='response', trials=np.zeros(7), seed=1).max()",
        "fit.poststratify(new, counts='n', by='arm')",
        "fit.poststratify(new, counts=new.w, per_draw=True, effects=False, offset=new.z).values",
        "psomh.estimate_memory(fit.model, draws=10, keep=['coef']) > 0",
        "psomh.bayesian_bootstrap(rows.real, draws=5, seed=1).shape",
    ],
    "diagnostics": [
        *(f"glm.diagnose('{test}', 'coef')" for test in _DIAGNOSTICS if test != "raftery"),
        *(f"glm.diagnose('{test}', 'coef', {how})" for test, how in _DIAGNOSTICS.items() if how),
    ],
    "checks": [
        *(
            f"[getattr(fit.criterion('{name}'), part) for part in ('elpd', 'se', 'p', 'deviance')]"
            for name in ("loo", "waic", "dic", "bpic")
        ),
        "glm.criterion().pareto_k",
        "psomh.compare({'groups': fit, 'pooled': glm})",
        *(f"psomh.compare(fit, glm, by='{by}').elpd.values" for by in ("waic", "dic", "bpic")),
        "keys(psomh.compare({'groups': fit, 'pooled': glm}, by='evidence'))",
        "keys(fit.check(seed=1).table)",
        "fit.check(new, seed=1).table[['observed', 'log_density']]",
        "keys(fit.check(discrepancies={'top': np.max}, seed=1).discrepancies)",
        "keys(psomh.check_prior(fit.model, draws=20, seed=1).table)",
        "keys(fit.importance(seed=1))",
        "fit.importance(seed=1)[['deviance', 'deviance_change']]",
        "glm.sensitivity(stated())",
        "keys(psomh.compare_samplers(glm.model, ['imh'], draws=20, chains=1, warmup=5, thin=1, "
        "keep=['coef'], target_ess=None, seed=1, threads=1, executor=None, checkpoint=None, "
        "progress=False))",
    ],
    "plots and exports": [
        *(f"panels(glm.plot, '{kind}', 'coef')" for kind in ("trace", "pairs", "caterpillar")),
        *(f"panels(fit.plot, '{kind}')" for kind in ("overlay", "fitted")),
        *(f"panels(fit.check(seed=1).plot, '{kind}')" for kind in ("overlay", "fitted")),
        "panels(short_run(glm.model, method='imh', draws=100).plot, 'weights')",
        "panels(particles.plot, 'kernels')",
        "panels(psomh.plot, search(method='at-pso'), 'swarm')",
        "panels(psomh.plot, psomh.find_mode(glm.model, seed=1))",
        "exported(fit, log_likelihood=True, predictive=True, seed=1)",
        "{name: array.dims for name, array in fit.to_arviz()['posterior'].data_vars.items()}",
    ],
    "settings of samplers": [
        "short_run(glm.model, method='Random_Walk').method",
        "keys(short_run(glm.model).settings)",
        "keys(short_run(glm.model).stats.keys() & {'reason', 'seconds'})",
        *(
            f"short_run(fit.model, method=psomh.Method('imhwg', laplace='{kind}')).method"
            for kind in ("global", "local")
        ),
        *(
            f"[key in short_run(glm.model, method='{method}').stats for key in {stats}]"
            for method, stats in {
                "ram": ["covariance"],
                "amwg": ["scale"],
                "mcmcmc": ["temperatures", "swap_rate"],
                "nuts": ["divergences"],
                "sgld": ["variance_inflation"],
            }.items()
        ),
        "keys(short_run(glm.model, method='nuts').sample_stats)",
        "keys(smc().stats.keys() & particles.stats.keys() - {'warning'})",
        "keys(smc().stats['history'])",
        *(f"smc(sequence='{s}').stats['sequence']" for s in ("tempering", "data", "laplace")),
        *(
            f"smc(resampling='{name}').method"
            for name in ("systematic", "stratified", "residual", "multinomial")
        ),
        *(f"len(smc(kernels='{kernel}').stats['kernel_share'])" for kernel in _KERNELS),
        *(
            f"keys(psomh.approximate(glm.model, method='{method}', draws=20, seed=1).stats.keys() "
            f"& set({stats}))"
            for method, stats in {
                "laplace": ["pareto_k", "ess", "mean_error", "sd_error"],
                "quadrature": ["change"],
                "variational": ["drift"],
            }.items()
        ),
        "keys(psomh.approximate(glm.model, draws=20, seed=1).summary())",
    ],
    "optimisers": [
        "isinstance(search(), scipy.optimize.OptimizeResult), keys(search().history)",
        "search(method='pso').stop",
        "search(method='pso', max_iter=1).stop",
        "search(method='pso', max_time=1e-9).stop",
        "search(method='pso', target=100).stop",
        "search(method='pso', stall=1, tol=100).stop",
        "search(method='pso', callback=lambda state: True).stop",
        *(
            f"search(method=psomh.Method('pso', topology='{name}')).nfev"
            for name in ("global", "ring-1", "random", "random-2")
        ),
        "search(method=psomh.Method('at-pso', adapt_rule='sign')).nfev",
        "search(bounds=scipy.optimize.Bounds([-1, -1], [2, 2])).x.round(3)",
        "search(psomh.maximize, lambda x, centre: -bowl(x, centre), x0=[0, 0], init=(0, 1), "
        "method='pso', args=(0.25,), batch=True, max_evals=2000, max_iter=100, max_time=60, "
        "target=1, stall=50, tol=0, polish=True, callback=None, threads=1, workers=1, "
        "executor=None).x.round(3)",
        "scipy.optimize.minimize(bowl, [0, 0], method=psomh.minimize, jac=lambda x: 2 * x - 1, "
        "options={'seed': 1, 'maxfev': 200, 'maxiter': 100}).x.round(3)",
        "keys(psomh.find_mode(glm.model, seed=1).history)",
    ],
    "psomh": [
        *(f"command('{flag}').status" for flag in ("-h", "--help", "--version", "absent")),
        "command('summary trusted.psomh').status",
        "command('summary gaussian.psomh').status",
        "command('summary absent.psomh').status",
    ],
    "psomh fit": [
        "command('fit -h').status, command('fit --help').status",
        "output('fit rows.csv real~x -o short.psomh') and psomh.load('short.psomh').draws['coef']"
        ".shape",
        *(
            f"'{family} family, {link} link' in "
            f"str(fitted('--family {family} --link {link}', '{y} ~ x').model)"
            for y, family, link in _FAMILIES
        ),
        "fitted('--draws 12 --chains 3 --threads 1 --out new.psomh').draws['coef'].shape",
        "[fitted('--warmup 7 --thin 2 --seed 5 --target-ess 2').settings[key] "
        "for key in ('warmup', 'thin', 'seed', 'target_ess')]",
        "fitted('--method nuts').method",
        "fitted('--method \"imh(proposal_df=30)\"').settings['method']",
        "fitted('--checkpoint run.checkpoint') and Path('run.checkpoint').exists()",
        "[fitted(flag).draws['coef'].shape for flag in ('--progress', '--no-progress')]",
        f'printed_priors(fitted("{_PRIOR_FLAGS}", "real ~ x + (x|g) + (1|h) + (1|area)").model)',
        "printed_priors(fitted(\"--family gamma --prior 'coef=Normal(0, 2)' "
        "--prior 'shape=Gamma(2, 1)' --prior 'covariance=InverseWishart(4, 2)'\", "
        "'positive ~ (x|g)').model)",
        "np.allclose(fitted('--family binomial --offset z --trials n --weights w', 's ~ x')"
        ".draws['coef'], short_run(formula('s ~ x', family='binomial', offset='z', trials='n', "
        "weights='w')).draws['coef'])",
        "fitted('--levels arm=mid,low,high --levels g=c,b,a,Zoë', 'real ~ arm + (1|g)').labels",
        "response('--missing drop', 'y,g\\n1,a\\nNA,b\\n2,b\\n4,a\\n')",
        "command('fit - y~1 --missing raise', b'y,g\\n1,a\\nNA,b\\n2,b\\n').status",
        "response('--missing drop --na 99 --na x', 'y,g\\n1,a\\n99,b\\nx,b\\n2,b\\n4,a\\n')",
        "response('--encoding cp1250', 'y,g\\n1,ř\\n2,b\\n4,ř\\n', 'cp1250')",
        *(
            f"response('{flag} :', 'y:g\\n1:a\\n2:b\\n4:a\\n')"
            for flag in ("--separator", "--sep", "--delimiter")
        ),
        "response('--separator tab --decimal ,', 'y\\tg\\n1,200\\ta\\n2,500\\tb\\n4,100\\ta\\n')",
        "response('--separator tab --decimal .', 'y\\tg\\n1,200\\ta\\n2,500\\tb\\n4,100\\ta\\n')",
        "observed(fitted('--sheet second', table=workbook()))",
        "observed(fitted('', 'y ~ (1|g)', '-', b'y,g\\n1,a\\n2,b\\n4,a\\n'))",
        f'mentions("{_SHORT_FIT} --format table", "coef[x]", "effect_g[a]")',
        f'mentions("{_SHORT_FIT} --all", "coef[x]", "effect_g[a]")',
        f'keys(csv("{_SHORT_FIT} --format csv --quantiles 0.025 0.975"))',
        f'csv("{_SHORT_FIT} --format csv --variables coef sd_g").parameter.tolist()',
        f'keys(document("{_SHORT_FIT} --format json"))',
    ],
    "psomh summary": [
        "command('summary -h').status, command('summary --help').status",
        f"mentions('{_SUMMARY}', 'coef[x]', 'effect_g[a]')",
        f"mentions('{_SUMMARY} --format table --all', 'coef[x]', 'effect_g[a]')",
        f"csv('{_SUMMARY} --format csv')",
        f"document('{_SUMMARY} --format json --variables sd_g coef[x] --quantiles 0.025 0.975')",
    ],
    "psomh predict": [
        "command('predict -h').status, command('predict --help').status",
        f"mentions('{_PREDICT} new.csv --format table', 'mean', 'q95')",
        f"csv('{_PREDICT} new.csv --format csv')",
        f"document('{_PREDICT} new.csv --format json --kind mean --quantiles 0.1')",
        f"csv('{_PREDICT} new.csv --format csv --kind link')",
        *(
            f"csv('{_PREDICT} new.csv --format csv --effects {terms}')['mean'].values"
            for terms in ("all", "none", "h", "g h")
        ),
        "csv('predict command-flags.psomh new.csv --format csv')",
        "csv('predict command-flags.psomh new.csv --format csv --offset z')",
        "csv('predict command-flags.psomh new.csv --format csv --kind response --trials hit "
        "--seed 2').q95.max()",
        f"output('{_PREDICT} new.csv --kind response') == "
        f"output('{_PREDICT} new.csv --kind response --seed 0')",
        *(
            f"json.loads(output('{_PREDICT} - --format json {flag} ; --decimal , --na x "
            f"--encoding cp850', '{_NEW_ROWS}'.encode('cp850')))['predictions']"
            for flag in ("--separator", "--sep", "--delimiter")
        ),
        f"csv('{_PREDICT} ' + workbook() + ' --sheet second --format csv')",
    ],
    "psomh report": [
        "command('report -h').status, command('report --help').status",
        "page('report model-blocks.psomh --out page.html', 'page.html')",
        "command('report absent.psomh -o page.html').err.count('absent.psomh') > 0",
    ],
    "psomh demo": [
        "command('demo -h').status, command('demo --help').status",
        "mentions('demo --format table', 'coef')",
        "keys(csv('demo --seed 2 --format csv'))",
        "keys(document('demo --format json'))",
    ],
}
