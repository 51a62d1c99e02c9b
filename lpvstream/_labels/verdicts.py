"""What becomes of each sample, and how to tell the user why it was not tested."""

from enum import IntEnum


class Verdict(IntEnum):
    TESTED = 0
    NOVEL = 1  # the inputs are unlike the reference's, so a misfit may be the model's fault
    IDLE = 2  # the same, because they have rested for longer than ever
    GAP = 3
    GLITCH = 4  # the first sample after a spike in an input or in the scheduling
    OUT_OF_RANGE = 5
    FROZEN = 6
    STOPPED = 7
    STARTING = 8
    SETTLING = 9
    RINGING = 10  # the predictor, after a spike in an output


REASONS = {
    Verdict.NOVEL: (
        "The inputs move as they never did for the reference, and the reference does not fit them, "
        "so only a gross fault would alarm. If the plant is healthy, send rebaseline."
    ),
    Verdict.IDLE: "The plant is idle: a change of gain or dynamics cannot show until its inputs move.",
    Verdict.GAP: "Most samples are missing, or come too soon after a gap to be tested.",
    Verdict.GLITCH: "The inputs or the scheduling have too many spikes.",
    Verdict.RINGING: "The outputs have too many spikes.",
    Verdict.OUT_OF_RANGE: "The scheduling is outside the range in which the reference has proved itself.",
    Verdict.FROZEN: "Every input and output is frozen: the plant is off, or its source repeats old values.",
    Verdict.STOPPED: (
        "The plant is stopped, or its inputs rest far outside the reference's range, "
        "where the reference does not fit."
    ),
    Verdict.STARTING: "The plant is starting up after a stop.",
    Verdict.SETTLING: "The reference is still finding the plant's state.",
}
