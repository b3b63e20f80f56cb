"""Planning a job without running it."""

import imputax as ix
from imputax._facts.panel import read_names
from imputax._plan.job import plan_job
from imputax._plan.request import FaultBlanking, Request


def job_for(data, model=None, kinds=None, rules=(), on_violation="error", seed=0, **request):
    """Takes the arguments of `impute`, with an `Analysis` in place of a formula."""
    blanking = FaultBlanking.of(on_violation, request.pop("reliability", None), seed)
    request["groups"], request["time"] = read_names(request.get("groups"), request.get("time"))
    return plan_job(
        data, Request(model, kinds, ix.Rules(rules)._rules, blanking=blanking, **request)
    )


def plan_for(*arguments, **settings):
    return job_for(*arguments, **settings).plan
