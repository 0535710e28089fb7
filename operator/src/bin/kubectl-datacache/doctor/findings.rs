//! What the doctor has found, and how it is shown.

use serde::Serialize;

use crate::{cluster::describe, output::grid};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
enum Verdict {
    Ok,
    Warning,
    Failed,
    /// The user may not make this check, or an earlier one has failed.
    Skipped,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    result: Verdict,
    detail: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    fix: String,
}

/// The findings of all checks, in the order that they were made.
#[derive(Default, Serialize)]
pub struct Findings(Vec<Finding>);

impl Findings {
    fn add(
        &mut self,
        check: &'static str,
        result: Verdict,
        detail: impl Into<String>,
        fix: impl Into<String>,
    ) {
        self.0.push(Finding {
            check,
            result,
            detail: detail.into(),
            fix: fix.into(),
        });
    }

    pub fn fail(&mut self, check: &'static str, detail: impl Into<String>, fix: impl Into<String>) {
        self.add(check, Verdict::Failed, detail, fix);
    }

    pub fn warn(&mut self, check: &'static str, detail: impl Into<String>, fix: impl Into<String>) {
        self.add(check, Verdict::Warning, detail, fix);
    }

    /// Notes why a check could not be made.
    pub fn skip(&mut self, check: &'static str, error: impl Into<anyhow::Error>) {
        self.add(check, Verdict::Skipped, describe(&error.into()), "");
    }

    /// Ends a check, which has passed if it has found nothing.
    pub fn finish(&mut self, check: &'static str, detail: impl Into<String>) {
        if self.0.iter().all(|finding| finding.check != check) {
            self.add(check, Verdict::Ok, detail, "");
        }
    }

    pub fn has_failure(&self) -> bool {
        self.0
            .iter()
            .any(|finding| finding.result == Verdict::Failed)
    }

    /// Returns a line for each finding, with its fix on the next.
    pub fn render(&self) -> String {
        let mut rows = Vec::new();
        for finding in &self.0 {
            let verdict = format!("{:?}", finding.result);
            rows.push([verdict, finding.check.into(), finding.detail.clone()]);
            if !finding.fix.is_empty() {
                rows.push([String::new(), String::new(), format!("-> {}", finding.fix)]);
            }
        }
        grid(rows)
    }
}
