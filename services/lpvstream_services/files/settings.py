"""The sample time that an instrument states above its table, as a step or as a rate."""

import re
from collections.abc import Iterable

from lpvstream._internal.records import names as time_names

_STEP = (
    r"delta[ _]?[xt]|dt|ts|t_?inc|(?:wf_|x ?)?increment|interval"
    r"|(?:sampl(?:e|ing)|scan|log(?:ging)?|time|h)[ _]?(?:interval|period|time|step|increment|resolution)"
)
_RATE = r"fs|(?:sampl(?:e|ing)|scan|acquisition|data)[ _]?(?:rate|freq(?:uency)?)"
_SETTING = re.compile(
    rf"(?:^|[\t,;#%])[ \"]*(?P<key>{_STEP}|(?P<rate>{_RATE})) ?(?:[(\[](?P<before>[^)\]]*)[)\]])?[\t :=,;\"]+"
    r"(?P<number>\d*[.,]?\d+(?:e[-+]?\d+)?)[ \t]?(?P<after>[^\W\d][\w/]*)?\"?\s*(?:$|[\t;]|,(?!\d))",
    re.IGNORECASE,
)
_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s(?:ec)?)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def stated_step(lines: Iterable[str]) -> tuple[float, str] | None:
    """The step in seconds, and a note on where it stands."""
    for setting in filter(None, (_SETTING.search(line[:500]) for line in lines)):
        number = float(setting["number"].replace(",", "."))
        unit = setting["before"] or setting["after"] or ("Hz" if setting["rate"] else "s")
        hertz, seconds = _HERTZ.fullmatch(unit), time_names.seconds_per(unit) or 0.0
        ambiguous = re.fullmatch(r"[1-9]\d*,\d{3}", setting["number"])
        if 1e-15 < number < 1e15 and (hertz or seconds) and not ambiguous:
            step = 1 / (number * _PREFIXES[hertz[1]]) if hertz else number * seconds
            return step, f"the rows are {step:.6g} s apart, as {setting['key']!r} says"
    return None
