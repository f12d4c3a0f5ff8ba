//! A call runs at most once and gets its own reply, and a frozen provider stops being chosen.

use std::time::Duration;

use super::{Facts, Findings};
use crate::history::{Call, FaultKind, Role};

/// How long a frozen provider may still be chosen.
const NOTICE: Duration = Duration::from_secs(5);
/// A call that takes longer has waited for a node that did not accept it.
const PROMPT: Duration = Duration::from_millis(490);

pub(super) fn check(facts: &Facts, findings: &mut Findings) {
    for (number, call) in facts.calls.iter().enumerate() {
        let promise = match &call.outcome {
            _ if call.ran_at.len() > 1 => "a call runs at most once",
            Some((_, Ok(reply))) if *reply != Some(number) || call.ran_at.is_empty() => {
                "nothing is invented"
            }
            Some((_, Err(code))) if code == "no_provider" && !call.ran_at.is_empty() => {
                "a call without a provider has not run"
            }
            Some((at, Ok(_))) if *at <= call.began + PROMPT => continue,
            _ if facts.is_settled(call.began) => "all works once healed",
            _ if only_another_host_is_frozen(facts, call) => "a frozen provider is not chosen",
            _ => continue,
        };
        findings.fail(promise, format!("call {number} from {}: {call:?}", facts.name(call.host)));
    }
}

/// Whether the one thing that was wrong during `call` was a host that had been frozen for a while. A
/// client is left out, since its own node can be the frozen one. So is a node that had yet to look up the
/// providers, since in `dht` mode the frozen node can be one that it must ask.
fn only_another_host_is_frozen(facts: &Facts, call: &Call) -> bool {
    let end = call.began + PROMPT;
    let has_called = |before| {
        let mut own = facts.calls.iter().filter(|other| other.host == call.host);
        own.any(|other| matches!(other.outcome, Some((at, Ok(_))) if at <= before))
    };
    facts.hosts[call.host].role == Role::Node
        && facts.faults.iter().any(|pause| {
            pause.kind == FaultKind::Pause
                && pause.host != Some(call.host)
                && pause.from + NOTICE <= call.began
                && pause.until > end
                && has_called(pause.from)
                && !facts.disturbed(pause.from, end, |other| !std::ptr::eq(other, pause))
        })
}
