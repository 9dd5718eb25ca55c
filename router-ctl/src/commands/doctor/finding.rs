//! What one check comes to.

use router_daemon::cautions::Caution;
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Finding {
    check: &'static str,
    pub verdict: Verdict,
    found: String,
    remedy: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Verdict {
    Ok,
    /// Something will not work, but the daemon will.
    Warning,
    Problem,
}

impl Finding {
    pub(super) fn ok(check: &'static str, found: String) -> Self {
        Self { check, verdict: Verdict::Ok, found, remedy: None }
    }

    pub(super) fn new(check: &'static str, verdict: Verdict, found: String, remedy: &str) -> Self {
        Self { check, verdict, found, remedy: Some(remedy.to_owned()) }
    }

    /// These errors give their remedy after a colon.
    pub(super) fn of_error(
        check: &'static str,
        verdict: Verdict,
        error: &router_kernel::Error,
    ) -> Self {
        let message = error.to_string();
        let (found, remedy) = message
            .split_once(": ")
            .map_or((message.as_str(), None), |(found, remedy)| (found, Some(remedy)));
        Self { check, verdict, found: found.to_owned(), remedy: remedy.map(str::to_owned) }
    }

    pub(super) fn of_caution(Caution { subject, found, remedy }: Caution) -> Self {
        Self::new(subject, Verdict::Warning, found, &remedy)
    }

    pub(super) fn line(&self) -> String {
        let verdict = match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Problem => "PROBLEM",
        };
        let remedy = self
            .remedy
            .as_ref()
            .map(|remedy| format!("{:21}remedy: {remedy}\n", ""))
            .unwrap_or_default();
        format!("{verdict:<9}{:<12}{}\n{remedy}", self.check, self.found)
    }
}
