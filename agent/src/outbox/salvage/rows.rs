//! Reads whatever rows of a damaged table can still be read.

use rusqlite::types::Value;
use rusqlite::{Connection, Row, params_from_iter};

use crate::Error;
use crate::outbox::Reader;

/// After this many unreadable keys in a row, the search for a readable key takes larger steps.
const SINGLE_STEPS: u64 = 50_000;

/// Calls `take` for each readable row, in order. Returns true if the end of the table was readable.
/// The first column must be the table's key.
pub(super) fn for_each_readable_row(
    old: &Reader,
    table: &str,
    columns: &str,
    mut take: impl FnMut(&Row<'_>) -> Result<(), Error>,
) -> Result<bool, Error> {
    let select = format!("SELECT {columns} FROM {table} WHERE rowid >= ?1 ORDER BY rowid");
    let Ok(mut select) = old.connection.prepare(&select) else { return Ok(false) };
    let mut from = 0_u64;
    let mut failures = 0;
    while from < 1 << 48 {
        let mut rows = select.query([from])?;
        loop {
            match rows.next().map_err(Error::from) {
                Ok(None) => return Ok(failures == 0),
                Ok(Some(row)) => {
                    if let Some(key) = row.get::<_, u64>(0).ok().filter(|key| *key >= from) {
                        take(row)?;
                        from = key + 1;
                        failures = 0;
                    }
                }
                Err(error) if error.is_damage() => break,
                Err(error) => return Err(error),
            }
        }
        failures += 1;
        from += if failures < SINGLE_STEPS { 1 } else { from / 1024 };
    }
    Ok(false)
}

/// Inserts a row into the same columns of `table`, unless one of its values is unreadable.
pub(super) fn insert(new: &Connection, table: &str, row: &Row<'_>) -> Result<(), Error> {
    let columns: Vec<_> = row.as_ref().column_names().collect();
    let values: Vec<Value> = (0..).map_while(|column| row.get(column).ok()).collect();
    if values.len() == columns.len() {
        let places = vec!["?"; columns.len()].join(", ");
        let insert =
            format!("INSERT OR IGNORE INTO {table} ({}) VALUES ({places})", columns.join(", "));
        new.prepare_cached(&insert)?.execute(params_from_iter(values))?;
    }
    Ok(())
}
