//! Dead letters. They are read on a thread of their own, since a filter may have to go through all.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ApiState;
use super::input::Parameters;
use super::response::Problem;
use super::store_thread::with_store;
use crate::clock;
use crate::core::filter::JobFilter;
use crate::core::time::Time;
use crate::dead_letters::{self, Cursor, Cursors, DeadLetterJson, Redirection};
use crate::envelope::{self, NewTarget};
use crate::store::{self, DeadLetterReader};

/// A page in full ends early once it has this much.
const MAX_PAGE_BYTES: usize = 16 << 20;

/// One page of dead letters, and the cursor of the next.
#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "DeadLetters")]
pub struct DeadLetterPage {
    items: Vec<DeadLetterJson>,
    next: Option<String>,
    /// With `order=newest`: how many match in all.
    #[serde(skip_serializing_if = "Option::is_none")]
    total: Option<usize>,
    /// With `order=newest`: as `until`, this keeps later dead letters out of a replay or a purge.
    #[serde(skip_serializing_if = "Option::is_none")]
    counted_at: Option<String>,
}

/// The dead letters to replay or purge. All that is given must hold.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "struct Wanted")]
#[schemars(rename = "Wanted")]
pub struct DeadLetterSelection {
    #[serde(alias = "message_ids")]
    ids: Option<Vec<String>>,
    #[serde(alias = "message_id")]
    id: Option<String>,
    host: Option<String>,
    source: Option<String>,
    #[serde(alias = "outcome")]
    reason: Option<String>,
    since: Option<String>,
    until: Option<String>,
    #[serde(default)]
    all: bool,
    /// For a replay: where to send them instead.
    url: Option<String>,
    destination: Option<String>,
}

/// How many dead letters were replayed or purged.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Done")]
pub struct RemovalCount {
    #[serde(flatten)]
    count: RemovalKind,
    #[serde(skip_serializing_if = "Vec::is_empty", default)]
    warnings: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
enum RemovalKind {
    Replayed(usize),
    Purged(usize),
}

pub async fn list(state: &ApiState, query: &Parameters) -> Result<DeadLetterPage, Problem> {
    let (filter, limit, in_full) = (query.filter(&[])?, query.limit()?, query.flag("full")?);
    if query.one_of("order", &["oldest", "newest"])?.is_some_and(|order| order == "newest") {
        return match in_full {
            true => Err(Problem::invalid("Parameter 'full' cannot be given beside order=newest")),
            false => list_newest(state, filter, limit, query).await,
        };
    }
    let cursor = query.get("cursor", str::parse::<Cursor>)?;
    let page = with_letters(state, async move |letters, settings, cursors| {
        let Some(mut listing) = cursors.resume(cursor) else { return Ok(None) };
        letters.skip_to(listing.last_given().unwrap_or(0));
        let (mut items, mut bytes) = (Vec::new(), 0);
        while let mut read = letters.next_page().await?
            && !read.is_empty()
        {
            read.retain(|letter| listing.is_new(letter.fingerprint));
            for view in dead_letters::choose(&filter, read, settings) {
                if items.len() == limit || (in_full && bytes > MAX_PAGE_BYTES) {
                    return Ok(Some(DeadLetterPage {
                        items,
                        next: Some(cursors.suspend(listing).to_string()),
                        ..Default::default()
                    }));
                }
                items.push(view.shown(in_full));
                listing.give(view.letter.fingerprint);
                bytes += view.letter.message.payload.len();
            }
        }
        Ok(Some(DeadLetterPage { items, ..Default::default() }))
    });
    page.await?.ok_or_else(|| {
        Problem::invalid("Parameter 'cursor' is too old, or from another copy. Start again without it")
    })
}

/// Reads them all, since a queue can be read only from its oldest end.
async fn list_newest(
    state: &ApiState,
    filter: JobFilter,
    limit: usize,
    query: &Parameters,
) -> Result<DeadLetterPage, Problem> {
    let read_cursor = |text: &str| {
        let place = text.split_once('_').and_then(|(died, rest)| died.parse().ok().zip(rest.parse().ok()));
        place.ok_or("must be `next` from the page before")
    };
    let (before, counted_at) = (query.get("cursor", read_cursor)?, clock::time());
    // One that the broker itself has made may have no time.
    let is_counted = move |died: Option<Time>| died < Some(counted_at);
    with_letters(state, async move |letters, settings, _| {
        let (mut newest, mut total, mut has_more) = (BTreeMap::new(), 0, false);
        while let read = letters.next_page().await?
            && !read.is_empty()
        {
            for view in dead_letters::choose(&filter, read, settings)
                .iter()
                .filter(|view| is_counted(view.letter.meta.died))
            {
                total += 1;
                let place: (i64, u64) =
                    (view.letter.meta.died.map_or(0, |died| died.0), view.letter.fingerprint);
                if before.is_none_or(|before| place < before) {
                    newest.insert((place, total), view.shown(false));
                    has_more |= newest.len() > limit && newest.pop_first().is_some();
                }
            }
        }
        let last = newest.keys().next().filter(|_| has_more);
        Ok(DeadLetterPage {
            next: last.map(|((died, fingerprint), _)| format!("{died}_{fingerprint}")),
            items: newest.into_values().rev().collect(),
            total: Some(total),
            counted_at: Some(counted_at.precise()),
        })
    })
    .await
}

pub async fn remove(
    state: &ApiState,
    replay: bool,
    mut query: Parameters,
    selection: DeadLetterSelection,
) -> Result<RemovalCount, Problem> {
    let DeadLetterSelection { ids, id, host, source, reason, since, until, all, url, destination } =
        selection;
    let ids = ids.map(|ids| if ids.is_empty() { vec![String::new()] } else { ids }).unwrap_or_default();
    let given = [
        ("id", id),
        ("host", host),
        ("reason", reason),
        ("since", since),
        ("source", source),
        ("until", until),
        ("url", url),
        ("destination", destination),
    ]
    .into_iter()
    .chain(ids.into_iter().map(|id| ("id", Some(id))));
    query.0.extend(given.filter_map(|(name, value)| Some((name.to_owned(), value?))));
    // Left out, as in a list, it would widen the choice.
    if let Some((name, _)) = query.0.iter().find(|(_, value)| value.is_empty()) {
        return Err(Problem::invalid(format!("Parameter '{name}' is empty")));
    }
    let filter = JobFilter { destination: query.get("for_destination", str::parse)?, ..query.filter(&[])? };
    let target = NewTarget::new(query.get("url", str::parse)?, query.get("destination", str::parse)?)
        .map_err(Problem::invalid)?;
    if (all || query.flag("all")?) != (filter == JobFilter::default()) {
        return Err(Problem::invalid(
            "Choose dead letters either by 'ids', 'host', 'source', 'reason', 'since' and 'until', or with 'all': true",
        ));
    }
    match &target {
        Some(_) if !replay => return Err(Problem::invalid("'url' and 'destination' are only for a replay")),
        Some(NewTarget::Destination(name)) => super::destinations::require(state, name)?,
        _ => {}
    }
    let to = target.map(|target| Redirection { target, api_allow: Some(state.view().api_allow.clone()) });
    let control = replay.then(|| state.control.current_state()).flatten();
    with_letters(state, async move |letters, settings, _| {
        let (mut count, mut left) = (0, 0);
        while let read = letters.next_page().await?
            && !read.is_empty()
        {
            let chosen = dead_letters::choose(&filter, read, settings);
            count += chosen.len();
            match replay {
                _ if chosen.is_empty() => {}
                true => {
                    left +=
                        dead_letters::replay(letters, chosen, to.as_ref(), settings, control.as_ref()).await?
                }
                false => {
                    letters.remove(&chosen.into_iter().map(|view| view.letter).collect::<Vec<_>>()).await?
                }
            }
        }
        let count = if replay { RemovalKind::Replayed(count - left) } else { RemovalKind::Purged(count) };
        Ok(RemovalCount { count, warnings: dead_letters::describe_left(left).into_iter().collect() })
    })
    .await
}

async fn with_letters<T: Send + 'static>(
    state: &ApiState,
    work: impl AsyncFnOnce(&mut DeadLetterReader, &envelope::Settings, &mut Cursors) -> Result<T, store::Error>
    + Send
    + 'static,
) -> Result<T, Problem> {
    let mut cursors = std::sync::Arc::clone(&state.dead_letters).lock_owned().await;
    with_store(state, async move |store, envelope| {
        let mut letters = store.dead_letters().await?;
        let done = work(&mut letters, envelope, &mut cursors).await;
        letters.close().await.and(done)
    })
    .await
}
