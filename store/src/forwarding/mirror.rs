//! Copies events into another system's tables.
//!
//! Rows and cursors are committed together in the target. A cursor moves by inserting a row with
//! the next `step` in its key. So a role with no right to update is enough, and if two processes
//! copy at once, only one of them can take each step.

use std::collections::HashMap;

use labtap_common::files::text_file;
use labtap_protocols::audit::{Head, StreamId};
use labtap_protocols::formats::{ColumnCharset, MirrorRow, StoredEvent, clqms, lims, log_types};

use crate::database::cursors::Cursor;
use crate::database::engines::mysql::MySql;
use crate::database::engines::postgres::Postgres;
use crate::database::{Database, Sql, Value, params};
use crate::error::Error;
use crate::handle::settings;
use crate::handle::settings::MirrorLayout;

const CURSOR_TABLE: &str = "labtap_mirror_cursor";

const CURSORS_DDL: &str = "CREATE TABLE IF NOT EXISTS labtap_mirror_cursor (
  mirror VARCHAR(64) NOT NULL,
  stream VARCHAR(36) NOT NULL,
  step BIGINT NOT NULL,
  seq BIGINT NOT NULL,
  hash VARCHAR(64) NOT NULL,
  received BIGINT NOT NULL,
  PRIMARY KEY (mirror, stream, step)
)";

pub(super) struct Mirror {
    id: String,
    layout: MirrorLayout,
    database: Box<dyn Database>,
    schema: TargetSchema,
    /// The last step in each stream.
    steps: HashMap<StreamId, i64>,
}

/// What was found out about the target's tables.
struct TargetSchema {
    charset: ColumnCharset,
    /// For PostgreSQL: each column's real name and type, by its name in lower case.
    columns: HashMap<String, (String, String)>,
}

impl MirrorLayout {
    /// The SQL that creates this layout's tables.
    pub fn ddl(self) -> String {
        match self {
            Self::Clqms => format!("{}{CURSORS_DDL} ENGINE=InnoDB;\n", clqms::ddl()),
            Self::ClqmsLogTypes => format!("{}{CURSORS_DDL} ENGINE=InnoDB;\n", log_types::ddl()),
            Self::LimsPro => format!("{}{CURSORS_DDL};\n", lims::DDL),
        }
    }
}

impl Mirror {
    /// Connects, and also returns the cursors that are stored in the target.
    pub(super) fn connect(
        settings: &settings::MirrorSettings,
    ) -> Result<(Self, Vec<Cursor>), Error> {
        let layout = settings.layout.0;
        let ca_file = settings.ca_file.as_deref().map(Into::into);
        let url =
            text_file::read_secret(&settings.url_file).map_err(Error::file(&settings.url_file))?;
        let database: Box<dyn Database> = match layout {
            MirrorLayout::LimsPro if settings.allow_plain && !url.contains("sslmode=") => {
                Box::new(Postgres::new(
                    &format!("{url}{}sslmode=disable", if url.contains('?') { '&' } else { '?' }),
                    ca_file,
                )?)
            }
            MirrorLayout::LimsPro => Box::new(Postgres::new(&url, ca_file)?),
            _ => Box::new(MySql::new(&url, ca_file, settings.allow_plain)?),
        };
        let missing_table =
            |table: &str| Error::MirrorTable { table: table.into(), layout: layout.to_string() };
        if database.read(|sql| sql.exists(&format!("SELECT 1 FROM {CURSOR_TABLE}"), &[])).is_err() {
            database.read(|_| Ok(()))?;
            database
                .write(|sql| sql.execute(CURSORS_DDL, &[]))
                .map_err(|_| missing_table(CURSOR_TABLE))?;
        }
        let select = format!(
            "SELECT c.stream, c.seq, c.hash, c.received, c.step FROM {CURSOR_TABLE} c
             JOIN (SELECT stream, max(step) AS step FROM {CURSOR_TABLE} WHERE mirror = ?1 GROUP BY stream) newest
             ON newest.stream = c.stream AND newest.step = c.step WHERE c.mirror = ?2"
        );
        let (schema, found) = database.read(|sql| {
            let schema = TargetSchema::read(sql, layout)?.map_err(missing_table)?;
            let found = sql.all(&select, params![&*settings.id, &*settings.id], |row| {
                let head = Head {
                    stream: StreamId(row.parsed(0)?),
                    seq: row.seq(1)?,
                    hash: row.parsed(2)?,
                };
                Ok((Cursor { head, received: row.integer(3)? }, (head.stream, row.integer(4)?)))
            });
            Ok((schema, found?))
        })?;
        let (cursors, steps) = found.into_iter().unzip();
        Ok((Self { id: settings.id.to_string(), layout, database, schema, steps }, cursors))
    }

    /// After a failure the caller must connect again, because the commit may or may not have
    /// happened.
    pub(super) fn copy(&mut self, events: &[StoredEvent], cursors: &[Cursor]) -> Result<(), Error> {
        let insert = format!(
            "INSERT INTO {CURSOR_TABLE} (mirror, stream, step, seq, hash, received) VALUES (?1, ?2, ?3, ?4, ?5, ?6)"
        );
        self.database.write(|sql| {
            for Cursor { head, received } in cursors {
                let step = self.steps.entry(head.stream).and_modify(|step| *step += 1).or_insert(1);
                let moved = sql.execute(
                    &insert,
                    params![
                        &self.id,
                        &head.stream.to_string(),
                        *step,
                        head.seq,
                        &head.hash.to_string(),
                        *received
                    ],
                );
                moved.map_err(|error| {
                    if let Error::Rejected(cause) = error { Error::Database(cause) } else { error }
                })?;
            }
            events.iter().try_for_each(|event| self.schema.insert(sql, self.layout, event))
        })
    }
}

impl TargetSchema {
    /// The inner error names a table that is missing or cannot take part in a transaction.
    fn read(sql: &mut dyn Sql, layout: MirrorLayout) -> Result<Result<Self, &'static str>, Error> {
        let mut schema = Self { charset: ColumnCharset::Unicode, columns: HashMap::new() };
        let tables = match layout {
            MirrorLayout::Clqms => clqms::tables(),
            MirrorLayout::ClqmsLogTypes => log_types::tables(),
            MirrorLayout::LimsPro => {
                // LIMS Pro's documentation does not quote column names, but its migrations do. So
                // the real names may have either case.
                let select = "SELECT lower(attname), quote_ident(attname), format_type(atttypid, NULL) FROM pg_attribute
                    WHERE attrelid = to_regclass(quote_ident(?1)) AND attnum > 0 AND NOT attisdropped";
                let columns = sql.all(select, params![lims::TABLE], |row| {
                    Ok((row.text(0)?.into(), (row.text(1)?.into(), row.text(2)?.into())))
                })?;
                schema.columns = columns.into_iter().collect();
                if !sql.exists("SELECT 1 WHERE current_setting('server_encoding') = 'UTF8'", &[])? {
                    schema.charset = ColumnCharset::Ascii;
                }
                return Ok(if schema.columns.is_empty() { Err(lims::TABLE) } else { Ok(schema) });
            }
        };
        for table in tables.into_iter().chain([CURSOR_TABLE]) {
            let select = "SELECT c.character_set_name FROM information_schema.columns c
                JOIN information_schema.tables t ON t.table_schema = c.table_schema AND t.table_name = c.table_name
                JOIN information_schema.engines e ON e.engine = t.engine AND e.transactions = 'YES'
                WHERE c.table_schema = database() AND c.table_name = ?1 AND c.character_set_name IS NOT NULL";
            let charsets = sql.all(select, params![table], |row| {
                Ok(match row.text(0)? {
                    "utf8mb4" => ColumnCharset::Unicode,
                    "utf8" | "utf8mb3" => ColumnCharset::BasicPlane,
                    _ => ColumnCharset::Ascii,
                })
            })?;
            match charsets.into_iter().min() {
                None => return Ok(Err(table)),
                Some(least) if table != CURSOR_TABLE => schema.charset = schema.charset.min(least),
                Some(_) => {}
            }
        }
        Ok(Ok(schema))
    }

    fn insert(
        &self,
        sql: &mut dyn Sql,
        layout: MirrorLayout,
        event: &StoredEvent,
    ) -> Result<(), Error> {
        let MirrorRow { table, cells } = match layout {
            MirrorLayout::Clqms => clqms::row(event, self.charset),
            MirrorLayout::ClqmsLogTypes => log_types::row(event, self.charset),
            MirrorLayout::LimsPro => lims::row(event, self.charset),
        };
        let column = |((name, _), place): (&(&str, _), usize)| match self
            .columns
            .get(&name.to_lowercase())
        {
            Some((real, kind)) => (real.clone(), format!("?{place}::text::{kind}")),
            None if layout == MirrorLayout::LimsPro => (format!("\"{name}\""), format!("?{place}")),
            None => (format!("`{name}`"), format!("?{place}")),
        };
        let (names, placeholders): (Vec<_>, Vec<_>) = cells.iter().zip(1..).map(column).unzip();
        let row = format!("({}) VALUES ({})", names.join(", "), placeholders.join(", "));
        let mut values = Vec::from_iter(cells.iter().map(|(_, text)| Value::from(text.as_ref())));
        if layout != MirrorLayout::LimsPro {
            return sql.execute(&format!("INSERT INTO `{table}` {row}"), &values).map(drop);
        }
        let insert = format!("INSERT INTO \"{table}\" {row}");
        let second_id = lims::fallback_id(event);
        if sql.execute(&format!("{insert} ON CONFLICT DO NOTHING"), &values)? == 0 {
            values[0] = Value::Text(&second_id);
            sql.execute(&insert, &values)?;
        }
        Ok(())
    }
}
