//! Reads the rows of a damaged SQLite file page by page, as <https://www.sqlite.org/fileformat2.html> lays them out.
//!
//! SQLite gives up on a table at its first damaged page, and the library that it is built from here has no
//! recovery. The file's pointer map says which pages are in use, so rows are found below a damaged page too.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rusqlite::types::Value;

pub const PAGE: usize = 4096;
const INTERIOR: u8 = 5;
const LEAF: u8 = 13;
/// The kinds of page in an index, which holds no rows of its own.
const OF_INDEX: [u8; 2] = [2, 10];
/// A page of the pointer map has five bytes for each of the pages that follow it.
const MAP_SPAN: u32 = PAGE as u32 / 5 + 1;
/// The pointer map's kinds for a root and for another page of a tree.
const IN_TREE: [u8; 2] = [1, 5];
/// Every root stands at the file's start.
const LAST_ROOT: u32 = 24;
const MAX_LOCAL: usize = PAGE - 35;
const MIN_LOCAL: usize = (PAGE - 12) * 32 / 255 - 23;

/// A file as its last commit has left it.
pub struct PageFile {
    file: File,
    /// The write-ahead log, and where it has the latest form of each page.
    log: Option<(File, HashMap<u32, u64>)>,
    pages: u32,
}

/// One row of some table. If it is not whole, it has the values that could be read.
pub struct FoundRow {
    pub key: i64,
    pub columns: usize,
    pub values: Vec<Value>,
    pub is_whole: bool,
}

fn number(bytes: &[u8], at: usize, length: usize) -> Option<u64> {
    Some(bytes.get(at..at.checked_add(length)?)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for index in 0..9 {
        let byte = u64::from(*bytes.split_off_first()?);
        value = if index == 8 { value << 8 | byte } else { value << 7 | (byte & 127) };
        if byte < 128 {
            break;
        }
    }
    Some(value)
}

/// The frames up to the last commit whose checksum holds, and the file's pages after that commit.
fn read_log(log: &File) -> Option<(HashMap<u32, u64>, u32)> {
    let (mut head, mut frame) = ([0; 32], [0; 24 + PAGE]);
    log.read_exact_at(&mut head, 0).ok()?;
    let word = |bytes: &[u8]| {
        let bytes = std::array::from_fn(|index| bytes[index]);
        if head[3] & 1 == 1 { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
    };
    let add = |sum: (u32, u32), bytes: &[u8]| {
        bytes.chunks_exact(8).fold(sum, |(first, second), pair| {
            let first = first.wrapping_add(word(pair)).wrapping_add(second);
            (first, second.wrapping_add(word(&pair[4..])).wrapping_add(first))
        })
    };
    let (mut sum, mut places, mut uncommitted, mut pages) =
        (add((0, 0), &head[..24]), HashMap::new(), Vec::new(), None);
    for at in (32..).step_by(frame.len()) {
        let is_read = log.read_exact_at(&mut frame, at).is_ok();
        sum = add(add(sum, &frame[..8]), &frame[24..]);
        if !is_read
            || frame[8..16] != head[16..24]
            || number(&frame, 16, 8)? != u64::from(sum.0) << 32 | u64::from(sum.1)
        {
            break;
        }
        uncommitted.push((number(&frame, 0, 4)? as u32, at + 24));
        if let size @ 1.. = number(&frame, 4, 4)? as u32 {
            places.extend(uncommitted.drain(..));
            pages = Some(size);
        }
    }
    Some((places, pages?))
}

/// The values of a record, as far as its bytes go, and how many columns it has.
fn read_record(record: &[u8]) -> Option<(Vec<Value>, usize, bool)> {
    let mut rest = record;
    let size = usize::try_from(varint(&mut rest)?).ok()?;
    let (mut types, mut body) = (record.get(record.len() - rest.len()..size)?, record.get(size..)?);
    let (mut values, mut columns) = (Vec::new(), 0);
    while !types.is_empty() {
        let kind = varint(&mut types)?;
        let length = [0, 1, 2, 3, 4, 6, 8, 8, 0, 0]
            .get(kind as usize)
            .copied()
            .or(kind.checked_sub(12).map(|kind| kind as usize / 2))?;
        columns += 1;
        let Some(bytes) = body.split_off(..length).filter(|_| values.len() + 1 == columns) else { continue };
        values.push(match kind {
            0 => Value::Null,
            1..=6 => {
                Value::Integer((number(bytes, 0, length)? << (64 - 8 * length)) as i64 >> (64 - 8 * length))
            }
            7 => Value::Real(f64::from_bits(number(bytes, 0, 8)?)),
            8 | 9 => Value::Integer(kind as i64 - 8),
            _ if kind % 2 == 0 => Value::Blob(bytes.into()),
            _ => Value::Text(String::from_utf8_lossy(bytes).into()),
        });
    }
    let is_whole = values.len() == columns && body.is_empty();
    Some((values, columns, is_whole))
}

impl PageFile {
    /// It must be kept until every connection to the file is closed, since closing a file ends SQLite's locks.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let log = File::open(crate::sqlite::log_of(path)).ok().and_then(|log| Some((read_log(&log)?, log)));
        let in_file = u32::try_from(file.metadata()?.len() / PAGE as u64).unwrap_or(u32::MAX);
        let pages = log.as_ref().map_or(in_file, |((_, pages), _)| *pages);
        Ok(Self { file, log: log.map(|((places, _), log)| (log, places)), pages })
    }

    /// Nothing if it is not there, or the disk cannot read it.
    fn page(&self, number: u32) -> Option<Vec<u8>> {
        let in_log = self.log.as_ref().and_then(|(log, places)| Some((log, *places.get(&number)?)));
        let (file, at) =
            in_log.or_else(|| Some((&self.file, u64::from(number.checked_sub(1)?) * PAGE as u64)))?;
        let mut page = vec![0; PAGE];
        (number <= self.pages && file.read_exact_at(&mut page, at).is_ok()).then_some(page)
    }

    /// The pages that may belong to a tree, and the damaged pages of the map.
    fn mapped_pages(&self) -> (Vec<u32>, BTreeSet<u32>) {
        let (mut in_trees, mut damaged) = (Vec::new(), BTreeSet::new());
        for map_page in (2..self.pages).step_by(MAP_SPAN as usize) {
            let map = self.page(map_page).unwrap_or_else(|| vec![0; PAGE]);
            let entries = || (map_page + 1..=self.pages).zip(map.chunks_exact(5));
            let is_sound = |(_, entry): (u32, &[u8])| {
                (1..=5).contains(&entry[0]) && number(entry, 1, 4) <= Some(self.pages.into())
            };
            if entries().all(is_sound) {
                in_trees
                    .extend(entries().filter(|(_, entry)| IN_TREE.contains(&entry[0])).map(|(page, _)| page));
            } else {
                damaged.insert(map_page);
                // The trees lead to the rest.
                let is_table =
                    |&page: &u32| self.page(page).is_some_and(|page| [INTERIOR, LEAF].contains(&page[0]));
                in_trees.extend((map_page + 1..=LAST_ROOT).filter(is_table));
            }
        }
        (in_trees, damaged)
    }

    /// Hands every row to `take`, which says whether the row makes sense. Gives the pages that are damaged.
    pub fn scan<E>(&self, mut take: impl FnMut(FoundRow) -> Result<bool, E>) -> Result<BTreeSet<u32>, E> {
        let (mapped, mut damaged) = self.mapped_pages();
        let mut known = BTreeSet::from_iter(mapped);
        let mut to_read = known.clone();
        damaged.extend(self.page(1).is_none_or(|page| !page.starts_with(b"SQLite format 3\0")).then_some(1));
        while let Some(own) = to_read.pop_first() {
            let page = self.page(own).unwrap_or_else(|| vec![0; PAGE]);
            let (kind, head) = (page[0], if page[0] == LEAF { 8 } else { 12 });
            let cell_at = |index: u64| page.get(number(&page, head + 2 * index as usize, 2)? as usize..);
            let cells = (0..number(&page, 3, 2).unwrap_or(0).min(PAGE as u64 / 4)).map(cell_at);
            let mut is_sound = [INTERIOR, LEAF].contains(&kind) || OF_INDEX.contains(&kind);
            if kind == INTERIOR {
                let children = cells.chain([page.get(8..)]).filter_map(|cell| number(cell?, 0, 4));
                // A page that the map knows to be free has rows that are long gone.
                let is_unmapped =
                    |&child: &u32| child > 2 && damaged.contains(&(child - (child - 2) % MAP_SPAN));
                to_read.extend(
                    children
                        .map(|child| child as u32)
                        .filter(is_unmapped)
                        .filter(|&child| known.insert(child)),
                );
            } else if kind == LEAF {
                for cell in cells {
                    let row = cell.and_then(|cell| self.read_row(cell, &mut damaged));
                    is_sound &= row.map(&mut take).transpose()?.unwrap_or(false);
                }
            }
            damaged.extend((!is_sound).then_some(own));
        }
        Ok(damaged)
    }

    fn read_row(&self, mut cell: &[u8], damaged: &mut BTreeSet<u32>) -> Option<FoundRow> {
        let (size, key) = (usize::try_from(varint(&mut cell)?).ok()?, varint(&mut cell)? as i64);
        let spilled = || MIN_LOCAL + (size - MIN_LOCAL) % (PAGE - 4);
        let local = if size <= MAX_LOCAL {
            size
        } else {
            Some(spilled()).filter(|&local| local <= MAX_LOCAL).unwrap_or(MIN_LOCAL)
        };
        let mut record = cell.get(..local).filter(|_| size / PAGE <= self.pages as usize)?.to_vec();
        let mut next = if local < size { number(cell, local, 4)? as u32 } else { 0 };
        while record.len() < size {
            let wanted = (size - record.len()).min(PAGE - 4);
            let is_last = record.len() + wanted == size;
            let is_sound = |page: &Vec<u8>| {
                number(page, 0, 4).is_some_and(|after| (after == 0) == is_last && after <= self.pages.into())
            };
            let Some(page) = self.page(next).filter(is_sound) else {
                damaged.insert(next);
                break;
            };
            record.extend(&page[4..4 + wanted]);
            next = number(&page, 0, 4)? as u32;
        }
        let (values, columns, is_whole) = read_record(&record)?;
        Some(FoundRow { key, columns, values, is_whole })
    }
}
