"""From a config file and dotted overrides to a `Config`."""

import re
from collections.abc import Iterator
from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentParser, set_loader

from coupledrom._text import read_text
from coupledrom.cli.config import Config

# The levels of a config, and its values once every alias is written out.
DEEPEST, MOST_VALUES = 30, 2_000_000

# The keys whose text may be the path of a file, alone or as "file.py:name".
_PATH_KEYS = {
    "problem": ("model", "input_mesh", "output_mesh"),
    "prior": ("mean", "cov", "std", "low", "high", "file"),
    "data": ("file", "output_file", "gradient_file", "input_mesh", "output_mesh"),
    "learn": ("start", "trainer_options", "low_fidelity"),
    "reduce": ("output_norm",),
    "fit": ("network",),
    "sensors": ("noise_std", "goal", "costs", "positions"),
    "sobol": ("goal",),
    "propagate": ("goal",),
    "failure": ("limit_state",),
    "infer": ("observations", "noise_std"),
}


class Parser(ArgumentParser):
    """A parser whose errors are exceptions, so that they print as one message."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        # Values on the command line are read by the same rules as those in a file.
        set_loader("coupledrom", _load, (yaml.YAMLError,), json_superset=True)
        settings["parser_mode"] = "coupledrom"
        super().__init__(*arguments, **settings)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{' '.join(message.split())} (see {self.prog} --help)")


def add_config_arguments(parser: Parser) -> None:
    """The arguments that every command with a config takes."""
    parser.add_argument("config", type=str, nargs="?", help="A YAML file. The options below override it.")
    parser.add_argument("--out", type=str, help="The folder for the results.")
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results in that folder.")
    parser.add_argument("--print_config", action="store_true", help="Print the whole config, and exit.")
    parser.add_class_arguments(Config)


def parse_config(parser: Parser, arguments: list[str]) -> tuple[Config, Any]:
    """The config with the overrides in `arguments`, and all the parsed options."""
    for word in arguments:
        try:
            _require_small(word.partition("=")[2] if word.startswith("--") else word)
        except yaml.YAMLError:
            pass  # It is plain text.
        except ValueError as error:
            raise ValueError(f"The argument {word[:30]}...: {error}") from None
    options = parser.parse_args(arguments)
    if options.config is not None:
        path = Path(options.config)
        settings = _read_yaml(path)
        _anchor_paths(settings, path.resolve().parent)
        try:
            options = parser.parse_args(arguments, namespace=parser.parse_object(settings))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    return _config_of(options), options


def cheap_config(config: Config) -> Config:
    """That of `learn.low_fidelity`. It has the prior of `config`, unless it gives its own."""
    given = config.learn.low_fidelity
    sections = {"problem": {"model": given}} if isinstance(given, str) else dict(given or {})
    if others := sorted(set(sections) - {"problem", "data", "prior"}):
        raise ValueError(f"learn.low_fidelity has the sections problem, data and prior, but not {others[0]!r}.")
    parser = Parser(prog="coupledrom learn", default_env=False)
    parser.add_class_arguments(Config)
    try:
        own = _config_of(parser.parse_object(sections))
    except ValueError as error:
        raise ValueError(f"learn.low_fidelity: {error}") from None
    return replace(own, seed=config.seed, prior=own.prior if "prior" in sections else config.prior)


def _config_of(options: Any) -> Config:
    settings = {entry.name: options[entry.name] for entry in fields(Config)}
    settings = {name: value.as_dict() if hasattr(value, "as_dict") else value for name, value in settings.items()}
    _anchor_paths(settings, Path.cwd())
    sections: dict[str, Any] = {entry.name: entry.type for entry in fields(Config) if is_dataclass(entry.type)}
    return Config(**settings | {name: kind(**settings[name]) for name, kind in sections.items()})


def dump_config(config: Config | dict[str, Any]) -> str:
    """`config` as YAML that `parse_config` reads back."""
    settings = config if isinstance(config, dict) else asdict(config)
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


def _read_yaml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        settings = _load(text) or {}
        repeated = next(_repeated_keys(yaml.compose(text, _Loader)), None)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if repeated is not None:
        raise ValueError(f"{path}, line {repeated.start_mark.line + 1}, sets {repeated.value!r} a second time.")
    if not isinstance(settings, dict):
        raise ValueError(f"{path} must hold sections such as 'problem:' and 'reduce:'. Try coupledrom init.")
    known = [entry.name for entry in fields(Config)]
    if unknown := [name for name in settings if str(name).split(".")[0] not in known]:
        raise ValueError(f"{path} has the unknown key {unknown[0]!r}. The keys at the top are: {', '.join(known)}.")
    # A key left empty keeps its default.
    return {name: _filled(value) if isinstance(value, dict) else value for name, value in _filled(settings).items()}


def _filled(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 1e-3 as text, 20:30 as 1230, 010 as 8, and the names NO and on as Booleans. This does not."""


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith(("null", "merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _kind, _pattern in {
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]*)",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.inf|\.nan",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"^(?:{_pattern})$"), None)


def _load(text: str) -> Any:
    _require_small(text)
    return yaml.load(text, _Loader)


def _require_small(text: str) -> None:
    """Refuse YAML that is nested too deeply, or whose aliases multiply. Its events show that at once."""
    anchors, open_nodes, count = dict[str, tuple[int, int]](), list[list[Any]](), 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append([event.anchor, count, 0])
            size, depth = 1, 0
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start, depth = open_nodes.pop()
            anchors[anchor], size, depth = (count - start, depth + 1), 0, depth + 1
        elif isinstance(event, yaml.AliasEvent):
            # An alias inside its own anchor has no end.
            size, depth = (
                (1, DEEPEST)
                if any(event.anchor == node[0] for node in open_nodes)
                else anchors.get(event.anchor or "", (1, 0))
            )
        else:
            size, depth = 1, 0
        count += size
        if open_nodes:
            open_nodes[-1][2] = max(open_nodes[-1][2], depth)
        if len(open_nodes) + depth > DEEPEST:
            raise ValueError(f"it is nested over {DEEPEST} levels deep, which is the limit.")
        if count > MOST_VALUES:
            raise ValueError(f"it has over {MOST_VALUES:,} values with its aliases written out, which is the limit.")


def _repeated_keys(node: yaml.Node | None) -> Iterator[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        seen = set()
        for name, value in node.value:
            if str(name.value) in seen:
                yield name
            seen.add(str(name.value))
            yield from _repeated_keys(value)


def _anchor_paths(settings: dict[str, Any], folder: Path) -> None:
    """Make the paths of files that lie under `folder` absolute."""
    for section, names in _PATH_KEYS.items():
        if isinstance(values := settings.get(section), dict):
            values |= {
                name: _anchored(values[name], folder, name.endswith("file"), name.endswith("mesh"))
                for name in names
                if name in values
            }
    parts = prior.get("parts") if isinstance(prior := settings.get("prior"), dict) else None
    for part in parts.values() if isinstance(parts, dict) else ():
        _anchor_paths({"prior": part}, folder)
    if isinstance(learn := settings.get("learn"), dict) and isinstance(learn.get("low_fidelity"), dict):
        _anchor_paths(learn["low_fidelity"], folder)
    problem = settings.get("problem")
    if (
        isinstance(problem, dict)
        and problem.get("command")
        and isinstance(arguments := problem.get("args") or {}, dict)
    ):
        # The name of a result is that of a file in a run's folder, so only one that names a function is a path.
        readers = {
            name: _anchored(one, folder, False)
            for name in ("output", "gradient")
            if ".py:" in str(one := arguments.get(name))
        }
        problem["args"] = arguments | readers | {"source": str(folder / str(arguments.get("source", "")))}


def _anchored(value: Any, folder: Path, is_file: bool, by_name: bool = False) -> Any:
    if is_file and isinstance(value, list):
        return [_anchored(one, folder, True) for one in value]
    if isinstance(value, dict) and (is_file or by_name):
        return {name: _anchored(one, folder, is_file) for name, one in value.items()}
    if not isinstance(value, str) or "://" in value:
        return value
    file, colon, attribute = value.rpartition(":") if ".py:" in value else (value, "", "")
    # A bare word such as "darcy" is a name, even beside a folder that is called the same.
    found = (is_file or "." in file) and (path := folder / Path(file).expanduser()).exists()
    return f"{path}{colon}{attribute}" if found else value
