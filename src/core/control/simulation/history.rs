//! What the operators have asked for and were told, and which values may therefore be in force.

use std::collections::BTreeMap;

use super::*;

/// One request: when it was made, and when and how it was answered.
struct OperatorCall {
    began: Tick,
    ended: Option<(Tick, Result<(), ChangeRefusal>)>,
    subjects: Vec<String>,
}

/// Every request so far.
#[derive(Default)]
pub struct OperatorHistory {
    calls: Vec<OperatorCall>,
    /// For each subject, the values that may be in force, each with the number of the call that gave it.
    allowed: BTreeMap<String, Vec<(Option<usize>, Json)>>,
}

fn value_in(state: &ControlState, subject: &str) -> Json {
    let (kind, name) = subject.split_once(' ').unwrap();
    let flag = |is_set: bool| if is_set { json!(true) } else { Json::Null };
    match kind {
        "pause" => flag(state.paused_destinations.contains_key(name)),
        "host" => flag(state.paused_hosts.contains(name)),
        "cancel" => flag(state.generation(name).is_some()),
        key => state.destinations.get(name).map_or(Json::Null, |stored| stored.keys()[key].clone()),
    }
}

impl OperatorHistory {
    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn answer(&self, number: usize) -> Option<Result<(), ChangeRefusal>> {
        self.calls[number].ended.clone().map(|(_, answer)| answer)
    }

    pub fn answered(&self) -> usize {
        (0..self.len()).filter(|&number| self.answer(number) == Some(Ok(()))).count()
    }

    pub fn begin(&mut self, request: &ControlRequest, now: Tick) -> usize {
        let flag = |kind: &str, name, is_set: bool| (format!("{kind} {name}"), json!(is_set.then_some(true)));
        let values: Vec<_> = match request {
            ControlRequest::Put(name, keys) | ControlRequest::Patch(name, keys) => {
                keys.iter().map(|(key, value)| (format!("{key} {name}"), value.clone())).collect()
            }
            ControlRequest::Delete(name) => {
                ["Url", "Rate", "pause"].map(|kind| flag(kind, name, false)).into()
            }
            ControlRequest::PauseDestination(name, is_paused) => vec![flag("pause", name, *is_paused)],
            ControlRequest::PauseHost(name, is_paused) => vec![flag("host", name, *is_paused)],
            ControlRequest::Cancel(id) => vec![flag("cancel", id, true)],
            ControlRequest::Set { .. } => Vec::new(),
        };
        let subjects = values.iter().map(|(subject, _)| subject.clone()).collect();
        for (subject, value) in values {
            self.allowed
                .entry(subject)
                .or_insert(vec![(None, Json::Null)])
                .push((Some(self.calls.len()), value));
        }
        self.calls.push(OperatorCall { began: now, ended: None, subjects });
        self.calls.len() - 1
    }

    pub fn end(&mut self, number: usize, answer: Result<(), ChangeRefusal>, now: Tick) {
        self.calls[number].ended = Some((now, answer.clone()));
        let OperatorCall { began, subjects, .. } = &self.calls[number];
        for subject in subjects {
            let has_ended_before =
                |call: usize| self.calls[call].ended.as_ref().is_some_and(|(at, _)| at < began);
            self.allowed.get_mut(subject).unwrap().retain(|&(call, _)| match &answer {
                // Even a change that was not confirmed must not take effect after a later one.
                Ok(()) => !call.is_none_or(has_ended_before),
                Err(refusal) => *refusal == UNCONFIRMED || call != Some(number),
            });
        }
    }

    pub fn check(&self, state: &ControlState) {
        for (subject, allowed) in &self.allowed {
            let value = value_in(state, subject);
            assert!(
                allowed.iter().any(|(_, other)| *other == value),
                "{subject} is {value}, not in {allowed:?}"
            );
        }
    }
}
