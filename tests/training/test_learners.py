import json

import numpy as np
import pytest
import torch

from mec_gym.policies import Network
from mec_gym.tasks import TASKS, make_task
from mec_gym.training import runs, train
from mec_gym.training.gradient_estimates import cross_entropy_gradient, expected_cost_gradient
from mec_gym.training.learners import make_learner
from mec_gym.training.optimisers import Soap
from mec_gym.training.recipe import load_recipe

FLEET = {"extends": "systems-train", "draw": {"systems": 5}}
SMALL = {"steps": 1920, "envs": 32, "hidden": [16, 16], "checkpoints": 3, "learning_rate": [0.01, 0.001]}
CASES = {
    "general": ("general", "MecOffload-v0", {"scenario": FLEET, "coding": "relative", "power": "optimal"}, {}),
    "pairing": ("graph", "MecPairing-v0", {"users": 3, "helpers": 2}, {"sizes": [{"users": 2}], "rounds": 3}),
    "cell": ("graph", "MecCell-v0", {"users": 3}, {"sizes": [{"users": 2}], "refine_from": 0.5}),
    "shares": ("graph", "MecCell-v0", {"users": 2, "split": "partial"}, {"sizes": [], "refine_from": 0.8}),
}
every_learner = pytest.mark.parametrize(("algorithm", "env_id", "options", "changes"), CASES.values(), ids=CASES)


def weights(folder):
    return np.concatenate([part.ravel() for layer in Network.load(f"{folder}/policy.npz").layers for part in layer])


@every_learner
def test_an_interrupted_run_resumes_to_the_same_policy(algorithm, env_id, options, changes, monkeypatch):
    def run(folder, **more):
        return train(algorithm, folder, env_id, recipe=SMALL | changes | {"steps": 384}, **options, **more)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(runs, "_VALIDATION_BLOCKS", 100)
    monkeypatch.setattr(runs, "save_figure", lambda *_: None)
    monkeypatch.setattr(runs, "_log_to_tensorboard", lambda *_: None)
    run("unbroken")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runs, "_log_to_tensorboard", interrupt)
        run("broken")
    assert not np.array_equal(weights("broken"), weights("unbroken"))
    assert np.array_equal(weights(run("broken", resume=True)), weights("unbroken"))


@every_learner
def test_it_learns_and_its_policy_file_acts_as_torch_does(algorithm, env_id, options, changes):
    task = make_task(env_id, **options)
    learner = make_learner(algorithm, load_recipe(algorithm, task, SMALL | changes), task, options, seed=0)
    rows = task.draw([np.random.default_rng(1)] * 5)[0][:-1].flat()
    seen, least_j = task.observe(rows), task.costs(rows, task.optimal_allocation(rows)).cost_j

    def loss():
        return np.log(task.play(rows, learner.network()(seen)).cost_j / least_j).mean()

    before = loss()
    learner.learn(SMALL["steps"], 0, lambda steps: None)
    assert loss() < before / 2

    learner.network().save("policy.npz")
    outputs = (learner.outputs(task, seen) if algorithm == "graph" else learner.outputs(seen)).detach().numpy()
    expected = outputs.argmax(axis=-1) if outputs.ndim == 3 else outputs.clip(-1, 1)
    assert np.allclose(Network.load("policy.npz").fitted(task)(seen), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("algorithm", "env_id", "changes", "message"),
    [
        ("graph", "MecPairing-v0", {"hidden": [8, 16]}, "one width"),
        ("graph", "MecPairing-v0", {"rounds": 0}, "rounds must be above 0"),
        ("graph", "MecCell-v0", {"sizes": [{"helpers": 3}]}, "helpers"),
        ("graph", "MecOffload-v0", {}, "cannot train on MecOffload-v0"),
        ("general", "MecOffload-v0", {}, "coding"),
    ],
)
def test_mistakes_are_named(algorithm, env_id, changes, message):
    with pytest.raises(ValueError, match=message):
        train(algorithm, "run", env_id, recipe=changes)


def test_the_cross_entropy_gradient_agrees_with_torch():
    logits, target = torch.randn(4, 2, 3, requires_grad=True), torch.randint(3, (4, 2))
    torch.nn.functional.cross_entropy(logits.flatten(0, 1), target.flatten(), reduction="sum").backward()
    assert np.allclose(cross_entropy_gradient(logits.detach().numpy(), target.numpy()), logits.grad, atol=1e-6)


def test_with_one_user_the_expected_cost_gradient_follows_the_expected_cost():
    task = make_task("MecCell-v0", users=1)
    row = task.draw([np.random.default_rng(0)])[0][0]
    costs_j = task.play(row[[0, 0, 0]], np.arange(3)[:, None]).cost_j
    logits = torch.tensor([0.3, -0.2, 0.1], dtype=torch.float64, requires_grad=True)
    (logits.softmax(0) @ torch.tensor(costs_j)).backward()
    gradient = expected_cost_gradient(task, row, logits.detach().numpy()[None, None], np.random.default_rng(0)).ravel()
    assert np.allclose(gradient / np.linalg.norm(gradient), logits.grad / logits.grad.norm())


def test_soap_beats_adam_on_a_badly_conditioned_fit():
    torch.manual_seed(0)
    inputs = torch.randn(64, 8) @ torch.diag(torch.logspace(0, -2, 8)) @ torch.linalg.qr(torch.randn(8, 8))[0]
    target = inputs @ torch.randn(8, 4)

    def error(kind):
        matrix = torch.zeros(8, 4, requires_grad=True)
        optimiser = kind([matrix], lr=0.03)
        for _ in range(200):
            optimiser.zero_grad()
            (loss := (inputs @ matrix - target).square().mean()).backward()
            optimiser.step()
        return loss.item()

    assert error(Soap) < error(torch.optim.Adam) / 3


@pytest.mark.parametrize("env_id", TASKS)
def test_ppo_fits_any_budget_and_keeps_its_full_recipe(env_id):
    task = make_task(env_id)
    assert load_recipe("ppo", task, {}) == load_recipe("ppo", task, {}, fit=False)
    for steps in (50, 999, 10_000, 100_000, 1_000_000):
        recipe = load_recipe("ppo", task, {"steps": steps})
        rollout = recipe.envs * recipe.model["n_steps"]
        assert rollout <= steps / 20 and rollout % recipe.model["batch_size"] == 0
    assert load_recipe("ppo", task, {"steps": 10_000, "envs": 7}).envs == 7


@pytest.mark.parametrize(
    ("env_id", "options", "least"),
    [("MecOffload-v0", {"power": "optimal"}, 0.88), ("MecCell-v0", {"users": 3}, 0.8), ("MecQueue-v0", {}, 0.85)],
)
def test_frugal_learns_on_few_steps(env_id, options, least, monkeypatch):
    monkeypatch.setattr("mec_gym.training.runs._VALIDATION_BLOCKS", 500)
    folder = train("frugal", "run", env_id, steps=3000, recipe={"updates": 400}, **options)
    assert json.loads((folder / "run.json").read_text())["curve"][-1]["score"] > least
