"""What `--model` takes. Ours are listed here too, so that `--help` and a mistake are quick."""

_LAWS = ("exponential", "gamma", "weibull", "lognormal", "inverse_gaussian")
LISTED = {
    "events": (*_LAWS, "poisson", "cox", "structural", "hawkes", "omori", "correlated"),
    "counts": ("cox", "poisson", "structural"),
}


class _ModelNames(tuple[str, ...]):
    """Only a name that is not listed makes the parser import the processes."""

    def __contains__(self, name: object) -> bool:
        if super().__contains__(name):
            return True
        from pointgap.inference.processes import model_names

        return name in model_names()


MODELS = _ModelNames(LISTED["events"])
