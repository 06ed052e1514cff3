//! Dead letters. They are read on a thread of their own, since a filter may have to go through all.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Console;
use super::input::Parameters;
use super::reply::Problem;
use crate::ingress::envelope;
use crate::letters::{Choice, Cursor, Shown, Walks};
use crate::store::{self, DeadLetters, Store};

/// A page in full ends early once it has this much.
const MAX_PAGE_BYTES: usize = 16 << 20;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "DeadLetters")]
pub struct Page {
    items: Vec<Shown>,
    next: Option<String>,
}

/// All that is given must hold.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    #[serde(alias = "message_ids")]
    ids: Option<Vec<String>>,
    #[serde(alias = "message_id")]
    id: Option<String>,
    host: Option<String>,
    reason: Option<String>,
    since: Option<String>,
    #[serde(default)]
    all: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Done {
    Replayed(usize),
    Purged(usize),
}

fn choice(query: &Parameters) -> Result<Choice, Problem> {
    Ok(Choice {
        ids: query.all("id").collect(),
        host: query.host()?,
        reason: query.outcome("reason", &[])?,
        since: query.time("since")?,
    })
}

pub async fn list(console: &Console, query: &Parameters) -> Result<Page, Problem> {
    let (choice, limit, in_full) = (choice(query)?, query.limit()?, query.flag("full")?);
    let cursor = query.get("cursor", str::parse::<Cursor>)?;
    let page = with_letters(console, async move |letters, settings, walks| {
        let Some(mut walk) = walks.resume(cursor) else { return Ok(None) };
        letters.skip_to(walk.last_given().unwrap_or(0));
        let (mut items, mut bytes) = (Vec::new(), 0);
        while let mut read = letters.next_page().await?
            && !read.is_empty()
        {
            read.retain(|letter| walk.is_new(letter.mark));
            for view in choice.among(read, settings) {
                if items.len() == limit || (in_full && bytes > MAX_PAGE_BYTES) {
                    return Ok(Some(Page { items, next: Some(walks.suspend(walk).to_string()) }));
                }
                items.push(view.shown(in_full));
                walk.give(view.letter.mark);
                bytes += view.letter.message.payload.len();
            }
        }
        Ok(Some(Page { items, next: None }))
    });
    page.await?.ok_or_else(|| {
        Problem::invalid("Parameter 'cursor' is too old, or from another copy. Start again without it")
    })
}

pub async fn remove(
    console: &Console,
    replay: bool,
    mut query: Parameters,
    wanted: Wanted,
) -> Result<Done, Problem> {
    let Wanted { ids, id, host, reason, since, all } = wanted;
    let ids = ids.map(|ids| if ids.is_empty() { vec![String::new()] } else { ids }).unwrap_or_default();
    let given = [("id", id), ("host", host), ("reason", reason), ("since", since)]
        .into_iter()
        .chain(ids.into_iter().map(|id| ("id", Some(id))));
    query.0.extend(given.filter_map(|(name, value)| Some((name.to_owned(), value?))));
    // Left out, as in a list, it would widen the choice.
    if let Some((name, _)) = query.0.iter().find(|(_, value)| value.is_empty()) {
        return Err(Problem::invalid(format!("Parameter '{name}' is empty")));
    }
    let choice = choice(&query)?;
    if (all || query.flag("all")?) != (choice == Choice::default()) {
        return Err(Problem::invalid(
            "Choose dead letters either by 'ids', 'host', 'reason' and 'since', or with 'all': true",
        ));
    }
    with_letters(console, async move |letters, settings, _| {
        let mut count = 0;
        while let read = letters.next_page().await?
            && !read.is_empty()
        {
            let chosen: Vec<_> = choice.among(read, settings).into_iter().map(|view| view.letter).collect();
            count += chosen.len();
            match replay {
                _ if chosen.is_empty() => {}
                true => letters.replay(chosen).await?,
                false => letters.remove(&chosen).await?,
            }
        }
        Ok(if replay { Done::Replayed(count) } else { Done::Purged(count) })
    })
    .await
}

/// The work goes on to its end even if the caller leaves.
async fn with_letters<T: Send + 'static>(
    console: &Console,
    work: impl AsyncFnOnce(&mut DeadLetters, &envelope::Settings, &mut Walks) -> Result<T, store::Error>
    + Send
    + 'static,
) -> Result<T, Problem> {
    let mut walks = std::sync::Arc::clone(&console.dead_letters).lock_owned().await;
    let (store, envelope) = (console.view().census.settings.clone(), console.view().envelope.clone());
    let run = move || {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default());
        let done = runtime.map_err(|error| error.to_string())?.block_on(async {
            let store = Store::new(store);
            let mut letters = store.dead_letters().await?;
            let done = work(&mut letters, &envelope, &mut walks).await;
            letters.close().await.and(done)
        });
        done.map_err(|error| error.to_string())
    };
    tokio::task::spawn_blocking(run).await.map_err(Problem::unavailable)?.map_err(Problem::unavailable)
}
