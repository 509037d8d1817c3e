"""A check for schemathesis: what the schema allows is refused only for what no schema can say."""

import re

import schemathesis
from schemathesis import Case, CheckContext, GenerationMode, Response

# These depend on the gateway's configuration and calls, or on which codecs can be joined.
CODES_OF_STATE: set[str] = {
    "unknown_network",
    "unknown_circuit",
    "unknown_timeslot",
    "incompatible",
}

# By the key at fault: the causes that depend on the gateway, or on other keys.
CAUSES: dict[str, str] = {
    "": "IPBCP sets up only|already|has its peer",
    "bctp": "IPBCP|a=ipbcp",
    # A name from `formats` can pass the limit once its clock rate is added.
    "codec": "`[^`]{65,}",
    "dtmf_payload_type": "is the codec's",
    "remote_dtmf_payload_type": "is the codec's",
    "fmtp": "`|SDP attribute",
    "framing": "only a data call",
    "init": "has a table of its own",
    "label": "too long",
    "local_port": "of network|has no port|privileged",
    "message": "a=ipbcp",
    "mux": "RTCP|multiplex port",
    "payload_octets": "this circuit cannot|MTU",
    "packet_ms": "MTU",
    "max_ptime_ms": "speech frames",
    "payload_type": "but the codec is",
    "remote_payload_type": "but the codec is",
    "remote_rtcp": "is not the address of one peer|cannot be reached",
    "ptime_ms": "speech frames|Nb UP",
    "remote": "is not the address of one peer|cannot be reached|is odd|circle",
    "remove": "no termination at",
    "terminations": "at most|has no terminations",
    "timeslots": "is not a set",
    "topology": "are not two of",
    "worker": "out of range",
}


@schemathesis.check
def refused_only_for_state(ctx: CheckContext, response: Response, case: Case) -> None:
    is_allowed = case.meta is not None and case.meta.generation.mode == GenerationMode.POSITIVE
    if not is_allowed or response.status_code != 400:
        return
    error = response.json()["error"]
    key = re.sub(r"\[\d+\]", "", error["place"]).split(".")[-1]
    # TS 29.007 has tables of the rates, codings and modes that go together.
    is_of_data = error["place"].startswith("data") and "is not a choice" not in error["cause"]
    is_of_others = re.search(CAUSES.get(key, "^$"), error["cause"])
    # Which keys a change needs, and may have, depends on the terminations that the call has.
    is_of_call = case.method == "PATCH" and re.search("of this type|is missing", error["cause"])
    is_excused = error["code"] in CODES_OF_STATE or is_of_data or is_of_others or is_of_call
    assert is_excused, f"the schema allows a request that is refused: {error}"
