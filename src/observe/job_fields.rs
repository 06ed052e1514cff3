//! An attempt or an outcome as named fields: a line of the compact log, and members of a line in JSON.

use std::fmt::{self, Write};

use serde_json::Value as Json;

use super::log::Level;
use crate::core::attempt::Verdict;
use crate::core::event::{Event, Subject};
use crate::core::store::Disposition;
use crate::core::text::Escaped;

/// What is logged of one attempt or one outcome. Paths stay out, since they can be secrets.
pub struct JobFields<'a> {
    pub level: Level,
    id: &'a str,
    /// Nothing for an attempt.
    outcome: Option<&'static str>,
    fields: Vec<(&'static str, Json)>,
}

impl<'a> JobFields<'a> {
    pub fn of(event: Event<'a>) -> Option<Self> {
        match event {
            Event::Ended { job, result, verdict, took, .. } => {
                let mut line = Self::new(Subject::of(job), None, verdict == Verdict::Delivered);
                line.fields.push(("attempt", job.progress.attempts.saturating_add(1).into()));
                line.fields.push(("duration_ms", (took.as_millis() as u64).into()));
                line.fields.extend(result.response().is_none().then(|| ("error", result.to_string().into())));
                line.fields.extend((verdict == Verdict::Split).then(|| ("batch", "split".into())));
                Some(line)
            }
            Event::Settled { disposition: Disposition::Wait(_) | Disposition::ChangeKey(_), .. } => None,
            Event::Settled { subject, disposition: disposition @ Disposition::Dead(letter) } => {
                let mut line = Self::new(subject, Some(disposition.name()), false);
                line.fields.push(("error", letter.error.as_str().into()));
                Some(line)
            }
            Event::Settled { subject, disposition } => {
                Some(Self::new(subject, Some(disposition.name()), true))
            }
            _ => None,
        }
    }

    fn new(
        Subject { id, origin, job, .. }: Subject<'a>,
        outcome: Option<&'static str>,
        is_good: bool,
    ) -> Self {
        let name = job.and_then(|job| job.destination.as_deref()).map(Json::from);
        let destination = name.or_else(|| Some(origin?.authority().into()));
        let known =
            [("destination", destination), ("status", job.and_then(|job| job.status).map(Json::from))];
        let fields = known.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        Self { level: if is_good { Level::Info } else { Level::Error }, id, outcome, fields }
    }

    /// Each with a comma before it.
    pub fn json_members(&self) -> String {
        let mut members =
            self.outcome.map(|outcome| format!(",\"outcome\":\"{outcome}\"")).unwrap_or_default();
        self.fields.iter().for_each(|(name, value)| _ = write!(members, ",\"{name}\":{value}"));
        members
    }
}

impl fmt::Display for JobFields<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.outcome.unwrap_or("attempt"))?;
        for (name, value) in [&("id", self.id.into())].into_iter().chain(&self.fields) {
            match value.as_str() {
                Some(word)
                    if word.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"=\\".contains(&byte)) =>
                {
                    write!(f, " {name}={word}")?
                }
                _ => write!(f, " {name}={}", Escaped(&value.to_string()))?,
            }
        }
        Ok(())
    }
}
