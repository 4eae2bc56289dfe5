from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from adalloc.allocators.primal_dual import PrimalDual
from adalloc.model.ledger import Ledger
from benchmarks.paper_instances import (
    Instance,
    batch_of,
    lognormal,
    perturbed,
    plan_for,
    rounded_optimum,
    serve,
    upper_triangle,
)

CONFIDENCES = [0.05, 0.25, 0.5, 0.75, 1.0]


def algorithm_2(bids, budgets, prediction, eta):
    largest = (bids / budgets).max()
    c = (1 + largest) ** (eta / largest)
    alpha, predicted, x = np.zeros(len(budgets)), np.zeros(len(budgets)), np.zeros(bids.shape)
    infeasible_from = None
    for e, (b, star) in enumerate(zip(bids, prediction, strict=True)):
        if star >= 0 and infeasible_from is None:
            predicted[star] += b[star]
            infeasible_from = e if predicted[star] > budgets[star] else None
        star_bid = b[star] if star >= 0 and infeasible_from is None else 0
        i = np.argmax(b * (1 - alpha))
        own_bid = b[i] if b[i] * (1 - alpha[i]) > 0 else 0
        if own_bid < star_bid:
            x[e, star] = 1 - eta
        if own_bid:
            x[e, i] = eta if own_bid < star_bid else 1
            alpha[i] = alpha[i] * (1 + b[i] / budgets[i]) + b[i] / budgets[i] / (c - 1)
    return x, infeasible_from


def rule_for(instance, eta, **options):
    largest = float((instance.bids / instance.budgets).max())
    return PrimalDual(confidence=eta, largest_bid=largest, **options)


def fractions(instance, prediction, eta):
    batch = batch_of(instance.bids, prediction)
    share, infeasible_from = rule_for(instance, eta).fractions(instance.catalog, batch)
    x = np.zeros(instance.bids.shape)
    x[batch.event, batch.campaign] = share
    return x, infeasible_from


@cache
def solved(name):
    rng = np.random.default_rng(0)
    instance = upper_triangle(10, 150) if name == "triangle" else lognormal(rng, 8, 1500, 4)
    return instance, rounded_optimum(instance), instance.optimum()


def worth(instance, prediction):
    return instance.bids[np.arange(len(prediction)), prediction][prediction >= 0].sum()


@pytest.mark.parametrize("eta", CONFIDENCES)
def test_the_fractional_mode_is_algorithm_2(eta):
    infeasible = []
    for rng in map(np.random.default_rng, range(8)):
        instance = lognormal(rng, 6, 200, 3)
        prediction = perturbed(np.full(200, -1), instance.bids, rng.uniform(0.05, 0.4), rng)
        ours, printed = (
            fractions(instance, prediction, eta),
            algorithm_2(*instance, prediction, eta),
        )
        assert np.allclose(ours[0], printed[0])
        assert ours[1] == printed[1]
        infeasible.append(ours[1] is not None)
    assert any(infeasible) and not all(infeasible)


@pytest.mark.parametrize("name", ["triangle", "lognormal"])
@pytest.mark.parametrize("eta", CONFIDENCES)
def test_theorem_2_holds_whatever_is_predicted(name, eta):
    instance, best, optimum = solved(name)
    largest = (instance.bids / instance.budgets).max()
    robust = (1 - (1 + largest) ** (-eta / largest)) / (1 + largest)
    noisy = perturbed(best, instance.bids, 0.3, np.random.default_rng(1))
    for prediction in (best, noisy, instance.bids.argmax(axis=1), np.full(len(best), -1)):
        x, infeasible_from = fractions(instance, prediction, eta)
        spend = (x * instance.bids).sum(axis=0)
        assert (spend <= instance.budgets * (1 + largest)).all()  # Lemma 6
        assert np.minimum(spend, instance.budgets).sum() >= robust * optimum
        if prediction is best:
            assert infeasible_from is None
            assert spend.sum() >= (1 - eta) * worth(instance, best)


@pytest.mark.parametrize("eta", CONFIDENCES)
def test_rounding_earns_what_the_fractions_do_and_leftovers_only_add(eta):
    instance, best, _ = solved("lognormal")
    fractional = (fractions(instance, best, eta)[0] * instance.bids).sum()
    bare, full = (
        [instance.earned_by(rule, prediction=best, seed=seed) for seed in range(8)]
        for rule in (rule_for(instance, eta, leftovers=sold) for sold in (False, True))
    )
    assert np.mean(bare) == pytest.approx(fractional, rel=0.02)
    assert np.mean(full) >= np.mean(bare)


def test_a_trusted_prediction_beats_the_worst_case():
    instance, best, optimum = solved("triangle")
    trusting, wary = (instance.earned_by(rule_for(instance, e), prediction=best) for e in (0.05, 1))
    assert trusting > 0.9 * optimum > 0.7 * optimum > wary


def test_an_infeasible_prediction_stays_unfollowed_after_a_restart():
    instance = Instance(np.array([[5, 0]] * 3 + [[0, 1]] * 500), np.array([10, 1000]))
    batch = batch_of(instance.bids, instance.bids.argmax(axis=1))

    def sold_after(first):
        rule, ledger = PrimalDual(confidence=0.1, leftovers=False), Ledger()
        ledger.add(serve(rule, instance.catalog, batch.between(0, first)).charges)
        later = batch.between(3, batch.size)
        return serve(replace(rule), instance.catalog, later, ledger=ledger).charge.sum()

    assert sold_after(2) > 400
    assert sold_after(3) == pytest.approx(100, abs=1)  # η of the budget, by the duals alone


def priced(instance, rule, prices):
    plan = plan_for(rule, instance.catalog, batch_of(instance.bids))
    plan.price[:, 0] = prices
    return plan


def test_the_plan_predicts_for_events_that_bring_no_prediction():
    instance = Instance(np.array([[10, 9]] * 500 + [[10, 0]] * 500), np.array([5000, 5000]))
    rule = PrimalDual(confidence=0.05)
    plan = priced(instance, rule, [0.5, 0.0])
    assert instance.earned_by(rule, plan) > 0.95 * instance.optimum()
    assert instance.earned_by(replace(rule, follow_plan=False), plan) < 0.85 * instance.optimum()
    overruled = instance.earned_by(rule, plan, prediction=np.zeros(1000, np.int64))
    assert overruled < 0.6 * instance.optimum()


def test_workers_that_overfill_a_limit_between_them_do_not_discredit_the_plan():
    instance = Instance(np.array([[5, 0]] * 2 + [[0, 1]] * 500), np.array([5, 1000]))
    rule, batch = PrimalDual(confidence=0.1, leftovers=False), batch_of(instance.bids)
    plan, ledger = priced(instance, rule, 0.0), Ledger()
    for event in (0, 1):
        charges = serve(rule, instance.catalog, batch.between(event, event + 1), plan).charges
        ledger.add(charges.only(lambda name: "notes" in name))
    assert serve(rule, instance.catalog, batch.between(2, 502), plan, ledger).charge.sum() > 400
