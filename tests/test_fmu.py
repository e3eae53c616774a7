"""FMUs, as FMPy validates and simulates them."""

import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
import torch
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy import stats
from support import AWKWARD, randn, shelf_problem

import coupledrom as cr

TIMES = np.arange(17) / 4


def exported(surrogate, folder):
    surrogate.export(path := folder / "model.fmu")
    assert validate_fmu(str(path)) == []
    return str(path)


@pytest.fixture
def instance_of(tmp_path):
    def make(path, start=0.0, **values):
        about = fmpy.read_model_description(path)
        instance = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "open"), about)
        numbers = {one.name: one.valueReference for one in about.modelVariables}
        instance.setupExperiment(startTime=start)
        instance.setReal([numbers[name] for name in values], list(values.values()))
        instance.enterInitializationMode()
        instance.exitInitializationMode()
        return instance, numbers

    return make


@pytest.fixture(scope="module")
def shelf_fmu(shelf, tmp_path_factory):
    return exported(shelf, tmp_path_factory.mktemp("fmu"))


def test_it_has_named_variables_with_units_and_gives_the_surrogates_numbers(shelf, shelf_fmu):
    variables = {one.name: one for one in fmpy.read_model_description(shelf_fmu).modelVariables}
    assert (variables["depth"].unit, variables["sag[3]"].unit, variables["ribs"].type) == ("m", "mm", "Integer")
    assert [one.name for one in variables["material"].declaredType.items] == ["oak", AWKWARD]
    assert float(variables["depth"].start) == pytest.approx(1.0)
    for x in shelf_problem().prior.draws(3, 7) * torch.tensor([[1.0] * 18, [1.0] * 18, [9.0] * 14 + [1.0] * 4]):
        values = {f"load[{index}]": float(x[index]) for index in range(14)}
        values |= {"depth": float(x[14]), "ribs": int(x[15]), "material": 1 + int(x[17])}
        last = fmpy.simulate_fmu(shelf_fmu, start_values=values, stop_time=1, output_interval=0.5)[-1]
        assert last["outside_prior"] == bool(shelf.outside_prior(x)) == (x[0] > 3)
        found = [*(last[f"sag[{index}]"] for index in range(14)), last[AWKWARD]]
        assert found == pytest.approx(shelf.values(x).tolist(), rel=1e-4)
        assert last["error_bar"] == pytest.approx(float(shelf.error_bar(x)), rel=0.02)


def test_a_choice_out_of_range_is_refused(shelf_fmu, instance_of):
    instance, numbers = instance_of(shelf_fmu)
    for number, value in ((numbers["material"], 0), (numbers["material"], 3), (numbers["error_bar"], 1), (999, 1)):
        with pytest.raises(FMICallException):
            instance.setInteger([number], [value])
    assert instance.getInteger([numbers["material"]]) == [1]


def test_its_sources_are_c99_and_define_every_function_of_the_standard(shelf_fmu, tmp_path):
    zipfile.ZipFile(shelf_fmu).extractall(tmp_path)
    flags = "-std=c99 -pedantic-errors -Wall -Werror -Wno-unused-function -DFMI2_FUNCTION_PREFIX=own_ -fPIC -shared"
    headers = next(Path(fmpy.__file__).parent.rglob("fmi2Functions.h"))
    declared = {line.split()[-1].strip(";") for line in headers.read_text().splitlines() if "FMI2_Export fmi2" in line}
    subprocess.run(["cc", *flags.split(), *(tmp_path / "sources").glob("*.c"), "-o", tmp_path / "s.so"], check=True)
    listed = subprocess.run(["nm", "-D", tmp_path / "s.so"], check=True, capture_output=True, text=True).stdout
    missing = {name.removeprefix("fmi2") for name in declared if f" own_{name}\n" not in listed}
    # Those ten are for model exchange.
    assert len(declared) == 44 and len(missing) == 10 and "DoStep" not in missing and "SetTime" in missing


def lag(drive, rate):
    """It holds its drive from each time to the next."""
    path = [0 * drive[:, 0]]
    for now in drive.unbind(1)[:-1]:
        path.append(path[-1] + rate * (now.tanh() - path[-1]))
    return torch.stack(path, 1)


def recurrent(problem, steps):
    samples = cr.sample(problem, 60)
    return cr.fit(samples, cr.reduce(samples, 2, 3), network="recurrent", steps=steps, derivative_weight=0)


@pytest.fixture(scope="module")
def stepped(tmp_path_factory):
    prior = cr.Joint({"force [N]": cr.Gaussian(0 * TIMES, 1.0), "rate": stats.uniform(0.2, 0.2)})
    meshes = {"input_mesh": {"force [N]": cr.Mesh(TIMES)}, "output_mesh": {"speed [m/s]": cr.Mesh(TIMES)}}
    surrogate = recurrent(cr.Problem(lambda x: {"speed [m/s]": lag(x["force [N]"], x["rate"])}, prior, **meshes), 250)
    return surrogate, exported(surrogate, tmp_path_factory.mktemp("fmu"))


@pytest.mark.parametrize("host_step", [0.25, 0.05])
def test_a_recurrent_one_steps_with_the_host_for_longer_than_its_runs(stepped, host_step):
    times, drive = np.arange(81) / 4, randn(1, 81)
    # The force ramps steeply from each value to the next, since hosts differ on which side of a jump they give.
    knots = np.stack([times, times + 0.249], 1).ravel()
    signal = np.array(list(zip(knots, drive[0].numpy().repeat(2), strict=True)), [("time", float), ("force", float)])
    result = fmpy.simulate_fmu(
        stepped[1], stop_time=20, output_interval=host_step, input=signal, start_values={"rate": 0.35}
    )
    found, true = np.interp(times, result["time"], result["speed"]), lag(drive, 0.35)[0].numpy()
    assert np.linalg.norm(found - true) < 0.12 * np.linalg.norm(true) and not result["outside_prior"].any()


@pytest.mark.parametrize(("start", "parts"), [(0.0, 1), (0.0, 3), (1000.0, 1)])
def test_its_steps_are_the_surrogates_own(stepped, instance_of, start, parts):
    (instance, numbers), drive, found = instance_of(stepped[1], start, rate=0.3), randn(17), []
    for time, value in zip(TIMES + start, drive.tolist(), strict=True):
        instance.setReal([numbers["force"]], [value])
        found += instance.getReal([numbers["speed"]])
        for part in range(parts):
            instance.doStep(time + part / 4 / parts, 1 / 4 / parts)
    assert found == pytest.approx(stepped[0]({"force [N]": drive, "rate": 0.3})["speed [m/s]"].tolist(), abs=1e-5)


def test_it_goes_back_only_to_a_saved_state_and_flags_a_drive_outside_the_prior(stepped, instance_of):
    instance, numbers = instance_of(stepped[1], force=1.0)
    instance.doStep(0, 1)
    state, _ = instance.getFMUState(), instance.doStep(1, 0.6)
    first = instance.getReal([numbers["speed"]])
    for refused in (lambda: instance.doStep(1, 0.6), lambda: instance.setReal([numbers["rate"]], [0.21])):
        with pytest.raises(FMICallException):
            refused()
    instance.setFMUState(state)
    instance.doStep(1, 0.6)
    assert instance.getReal([numbers["speed"]]) == first and instance.getBoolean([numbers["outside_prior"]]) == [0]
    for force, is_outside in ((50.0, 1), (1.0, 0), (np.nan, 1)):
        instance.setReal([numbers["force"]], [force])
        assert instance.getBoolean([numbers["outside_prior"]]) == [is_outside]


def between(values, knots, times):
    return values @ torch.tensor(np.stack([np.interp(times, knots, one) for one in np.eye(len(knots))]))


CLOCKS = {
    "coarse drive": (TIMES[::2], TIMES),
    "coarse output": (np.arange(33) / 8, TIMES),
    "late drive": (TIMES[1:], TIMES),
    "uneven output": (TIMES, 4 * np.linspace(0, 1, 14) ** 1.2),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CLOCKS)
def test_drives_and_outputs_may_have_clocks_of_their_own(case, tmp_path, instance_of):
    knots, times = CLOCKS[case]

    def model(x):
        return between(lag(between(x, knots, TIMES), 0.3), TIMES, times)

    meshes = {"input_mesh": cr.Mesh(knots), "output_mesh": cr.Mesh(times)}
    surrogate, drive = recurrent(cr.Problem(model, cr.Gaussian(0 * knots, 1.0), **meshes), 300), randn(len(knots))
    (instance, numbers), found, now = instance_of(exported(surrogate, tmp_path)), {}, 0.0
    # The drive is constant from the middle on, so that no output needs a reading which is still to come.
    drive[len(knots) // 2 :] = 0.7
    for time in np.union1d(knots, times):
        instance.doStep(now, time - now)
        instance.setReal([numbers["u"]], [float(drive[max(0, np.searchsorted(knots, time + 1e-9) - 1)])])
        found[now := time] = instance.getReal([numbers["y"]])[0]
    known = np.isin(times, knots) | (times > knots[len(knots) // 2])
    # Between the steps the FMU interpolates, which must cost little beside the surrogate's own error.
    own_error = surrogate.report.error * (surrogate.bounds.variance / len(times)) ** 0.5
    allowed = 1e-5 if np.isin(times, TIMES).all() else own_error / 2
    assert np.array([found[one] for one in times])[known] == pytest.approx(surrogate(drive).numpy()[known], abs=allowed)


@pytest.mark.slow
def test_one_with_no_drive_steps_from_its_parameters(tmp_path):
    times = torch.tensor(TIMES)
    problem = cr.Problem(
        lambda x: x[:, :1] * (-x[:, 1:] * times).exp(), cr.Uniform([1, 0.5], [2, 1]), output_mesh=cr.Mesh(TIMES)
    )
    surrogate = recurrent(problem, 400)
    result = fmpy.simulate_fmu(exported(surrogate, tmp_path), start_values={"x[0]": 1.2, "x[1]": 0.9})
    assert result["time"] == pytest.approx(TIMES) and result["y"] == pytest.approx(
        surrogate([1.2, 0.9]).numpy(), abs=1e-5
    )
