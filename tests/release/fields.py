"""The synthetic predictors of the stored examples that have any."""


def fields_for(case, forecast):
    if case not in ("auto", "network"):
        return {}
    return {"predictors": {"lowest": forecast.min("realization", keep_attrs=True)}}
