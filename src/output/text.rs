//! Safe text, counts, tables and lengths of time.

use std::io::{self, Write};

use jiff::Timestamp;

/// Escapes characters that could move the cursor, change colours or reorder the line.
pub(crate) fn printable(text: &str) -> String {
    let is_harmful =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if is_harmful(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Writes a table. Each column is as wide as its widest cell, and the first row is the heading.
pub(crate) fn table<const N: usize>(out: &mut impl Write, rows: &[[String; N]]) -> io::Result<()> {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    for row in rows {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        writeln!(out, "{}", printable(cells.join("  ").trim_end()))?;
    }
    Ok(())
}

pub(crate) fn ago(time: Option<Timestamp>) -> String {
    let seconds =
        |time| u64::try_from(Timestamp::now().duration_since(time).as_secs()).unwrap_or(0);
    time.map_or("-".into(), |time| format!("{} ago", duration_text(seconds(time))))
}

pub(crate) fn duration_text(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}
