//! Choosing and showing dead letters, for the command line and the API alike.

use crate::core::destination::HostPattern;
use crate::core::time::Time;
use crate::ingress::envelope;
use crate::store::Letter;

mod view;
mod walks;

pub use view::{Shown, View};
pub use walks::{Cursor, Walks};

/// All that is given must hold.
#[derive(Clone, Default, PartialEq)]
pub struct Choice {
    pub ids: Vec<String>,
    pub host: Option<HostPattern>,
    pub reason: Option<String>,
    pub since: Option<Time>,
}

impl Choice {
    pub fn among(&self, page: Vec<Letter>, settings: &envelope::Settings) -> Vec<View> {
        let has_id = |id: &String| self.ids.is_empty() || self.ids.contains(id);
        // What the epitaph alone rules out need not be parsed.
        let may_be = |Letter { epitaph, .. }: &Letter| {
            epitaph.id.as_ref().is_none_or(has_id)
                && self.reason.as_ref().is_none_or(|reason| *reason == epitaph.reason)
                && self.since.is_none_or(|since| epitaph.died >= Some(since))
        };
        let is_for_host = |view: &View| {
            self.host.as_ref().is_none_or(|host| {
                view.request.as_ref().is_some_and(|request| host.matches(&request.url.origin))
            })
        };
        let views = page.into_iter().filter(may_be).map(|letter| View::new(letter, settings));
        views.filter(|view| has_id(&view.id) && is_for_host(view)).collect()
    }
}
