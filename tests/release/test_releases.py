"""Programs and files of every release keep working. Each folder here is named by its commit."""

import copy
import json
from pathlib import Path

import pytest

import sojourn as sj
from tests.release.interface import breaks, describe
from tests.release.record import RUNS, run

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def load(path):
    return json.loads(path.read_text())


@pytest.fixture(scope="module")
def interface():
    return describe()


@each_release
def test_the_interface_is_kept(release, interface):
    assert breaks(load(release / "interface.json"), interface) == []


@pytest.mark.parametrize(
    ("change", "sentence"),
    [
        (lambda names, _: names.pop("sojourn.Kou"), "sojourn.Kou is gone"),
        (lambda names, _: names["sojourn.Kou"]["parameters"].reverse(), "moved the argument"),
        (lambda names, _: names["sojourn.price"]["parameters"].pop(3), "lost the argument tol"),
        (lambda names, _: names["sojourn.Result"]["members"].pop("states"), "lost the member"),
        (lambda names, _: names["sojourn.Diffusion"]["abstract"].append("f"), "define f"),
        (lambda _, commands: commands["price"].pop("--tol"), "price lost --tol"),
        (lambda _, commands: commands["price"]["--tol"].update(required=True), "requires --tol"),
    ],
)
def test_a_break_is_seen(change, sentence, interface):
    changed = copy.deepcopy(interface)
    change(changed["names"], changed["commands"])
    assert sentence in breaks(interface, changed)[0]


def holds(now, stored):
    """Whether all that was stored is still there. A later release may add keys."""
    if isinstance(stored, dict):
        return all(key in now and holds(now[key], each) for key, each in stored.items())
    if isinstance(stored, list):
        return len(now) == len(stored) and all(map(holds, now, stored))
    return now == stored


@each_release
def test_dicts_open_whole(release):
    tables = load(release / "dicts.json")
    assert [each for each in tables if not holds(sj.to_dict(sj.from_dict(each)), each)] == []


@each_release
@pytest.mark.parametrize("name", RUNS)
def test_stored_files_give_the_same_output(release, name):
    stored = load(release / f"{name}.out.json")
    output = json.loads(run(release, "price", *RUNS[name], "--format", "json"))
    assert output["version"] == stored["version"]
    for now, then in zip(output["results"], stored["results"], strict=True):
        assert set(now) >= set(then)
        assert all(now.get(key) == then.get(key) for key in ("name", "status", "reference"))
        assert abs(now["value"] - then["value"]) <= now["error"] + then["error"], then["name"]
