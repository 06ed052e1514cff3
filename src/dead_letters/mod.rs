//! Choosing and showing dead letters, for the command line and the API alike.

use crate::core::event::Subject;
use crate::core::filter::JobFilter;
use crate::envelope;
use crate::store::DeadLetter;

mod cursors;
mod replay;
mod view;

pub use cursors::{Cursor, Cursors};
pub use replay::{Redirection, describe_left, replay};
pub use view::{DeadLetterJson, DecodedDeadLetter};

/// The letters of a page that pass a filter.
pub fn choose(
    filter: &JobFilter,
    page: Vec<DeadLetter>,
    settings: &envelope::Settings,
) -> Vec<DecodedDeadLetter> {
    // What its metadata alone rules out need not be parsed.
    let may_pass = |DeadLetter { meta, message, .. }: &DeadLetter| {
        meta.id.as_ref().is_none_or(|id| filter.takes_id(id))
            && filter.takes_outcome(Some(&meta.reason))
            && filter.takes_time(meta.died)
            && filter.takes_status(view::status_in(&meta.error))
            && filter.takes_source(Subject::new("", message.source_info.as_deref()).source)
    };
    let passes = |view: &DecodedDeadLetter| {
        filter.takes_id(&view.id)
            && filter.takes_origin(view.url().map(|url| &*url.origin))
            && filter.takes_destination(view.destination.as_deref())
            && filter.takes_path(view.url())
    };
    page.into_iter()
        .filter(may_pass)
        .map(|letter| DecodedDeadLetter::new(letter, settings))
        .filter(passes)
        .collect()
}
