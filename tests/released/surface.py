"""Prints what a release offers to programs, as JSON. Run it on a release's source to freeze its surface_*.json."""

import inspect
import json

import typer

import loudar_jax as lj
from loudar_jax.cli import app
from loudar_jax.settings import flatten


def of_callable(function):
    parameters = [each for each in inspect.signature(function).parameters.values() if not each.name.startswith("_")]
    return {
        "positional": [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD],
        "keywords": [each.name for each in parameters if each.kind is each.KEYWORD_ONLY],
        "required": [
            each.name
            for each in parameters
            if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        ],
    }


def callables():
    public = {name: getattr(lj, name) for name in lj.__all__}
    if solvers := public.pop("solvers", None):
        public |= {f"solvers.{name}": getattr(solvers, name) for name in solvers.__all__}
    return {name: of_callable(each) for name, each in public.items() if not name.endswith("Error")}


def flags(command, path="loudar"):
    yield from (f"{path} {flag}" for each in command.params for flag in each.opts if flag.startswith("-"))
    for name, child in getattr(command, "commands", {}).items():
        yield from flags(child, f"{path} {name}")


def surface():
    prior = lj.load_prior("voice")
    return {
        "callables": callables(),
        "names": sorted(lj.__all__),
        "flags": sorted(flags(typer.main.get_command(app))),
        "prior": [name for name in dir(prior) if not name.startswith("_")],
        "codec": [name for name in dir(prior.codec) if not name.startswith("_")],
        "settings": sorted(flatten(prior.spec)),
        "config": sorted(flatten(lj.load_config().to_dict())),
    }


if __name__ == "__main__":
    print(json.dumps(surface()))
