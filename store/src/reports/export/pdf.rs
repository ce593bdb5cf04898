//! A PDF report, written one page at a time. It uses the fonts that PDF viewers have built in, so a
//! character outside Windows-1252 is shown as its numeric code.

use std::io::{self, Write};

use labtap_protocols::audit::shorten;
use labtap_protocols::formats::StoredEvent;
use pdf_writer::{Chunk, Content, Name, Rect, Ref, Str};
use serde_json::{Map, Value};

use super::display_text;

/// A4, landscape.
const WIDTH: f32 = 842.0;
const HEIGHT: f32 = 595.0;
const MARGIN: f32 = 36.0;

/// A Courier character is 0.6 times as wide as the font size, which gives `COLUMNS`.
const SIZE: f32 = 7.5;
const LEADING: f32 = 9.5;
const COLUMNS: usize = 171;

/// In the order of [`FONTS`].
#[derive(Clone, Copy)]
enum Font {
    Regular,
    Bold,
    Heading,
}

const FONTS: [(Name<'_>, Name<'_>); 3] = [
    (Name(b"R"), Name(b"Courier")),
    (Name(b"B"), Name(b"Courier-Bold")),
    (Name(b"H"), Name(b"Helvetica-Bold")),
];

/// The PDF objects are numbered in this order: the page tree, the catalog, the fonts, and then two
/// for each page.
const TREE: Ref = Ref::new(1);
const FIRST_PAGE: i32 = 6;

pub(super) struct PdfWriter<'a> {
    out: &'a mut dyn Write,
    written: u64,
    /// Where each object starts.
    offsets: Vec<u64>,
    heading: String,
    page: Content,
    /// The vertical position of the next line.
    y: f32,
    events: u64,
}

impl<'a> PdfWriter<'a> {
    pub(super) fn new(
        out: &'a mut dyn Write,
        user: &str,
        filters: &Map<String, Value>,
    ) -> io::Result<Self> {
        let heading = format!("exported by {user} on {:.0}", jiff::Timestamp::now());
        let mut report = Self {
            out,
            written: 0,
            offsets: vec![0],
            heading,
            page: Content::new(),
            y: 0.0,
            events: 0,
        };
        report.write(b"%PDF-1.4\n%\x80\x80\x80\x80\n")?;
        report.object(|chunk, id| {
            _ = chunk
                .indirect(id)
                .dict()
                .pair(Name(b"Type"), Name(b"Catalog"))
                .pair(Name(b"Pages"), TREE)
        })?;
        for (_, font) in FONTS {
            report.object(|chunk, id| {
                _ = chunk
                    .type1_font(id)
                    .base_font(font)
                    .encoding_predefined(Name(b"WinAnsiEncoding"))
            })?;
        }
        report.open_page();
        let filters: Vec<_> = filters
            .iter()
            .map(|(name, value)| format!("{name} = {}", display_text(value)))
            .collect();
        let covers = if filters.is_empty() {
            "All events".into()
        } else {
            format!("Events with {}", filters.join(", "))
        };
        report
            .paragraph(&[(Font::Regular, format!("{covers}, oldest first. Times are in UTC."))])
            .map(|()| report)
    }

    pub(super) fn add(&mut self, event: &StoredEvent) -> io::Result<()> {
        let text = |key| display_text(event.field(key));
        let labelled = |keys: &[&'static str]| {
            let known = keys.iter().filter(|key| !event.field(key).is_null());
            known
                .map(|key| format!("{key}: {}", shorten(&text(key), 600)))
                .collect::<Vec<_>>()
                .join("   ")
        };
        let time = event.time.strftime("%Y-%m-%d %H:%M:%S%.3f");
        let head = event.head;
        self.events += 1;
        self.paragraph(&[
            (
                Font::Bold,
                format!(
                    "{time}  {:8}  {:30}  {} {}  by {}",
                    text("severity"),
                    text("event"),
                    text("entity_type"),
                    text("entity_id"),
                    text("user_id")
                ),
            ),
            (
                Font::Regular,
                labelled(&["site_id", "workstation_id", "device_id", "ip_address", "tx_id"]),
            ),
            (Font::Regular, labelled(&["field", "previous_value", "new_value", "reason"])),
            (Font::Regular, labelled(&["context"])),
            (
                Font::Regular,
                format!("stream {} seq {} sha256 {}", head.stream, head.seq, head.hash),
            ),
        ])
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.paragraph(&[(Font::Bold, format!("End of report. Events: {}.", self.events))])?;
        self.close_page()?;
        let mut tree = Chunk::new();
        let pages = (FIRST_PAGE..=self.offsets.len() as i32).step_by(2);
        tree.pages(TREE)
            .count(pages.clone().count() as i32)
            .kids(pages.map(|contents| Ref::new(contents + 1)));
        self.offsets[0] = self.written;
        self.write(tree.as_bytes())?;
        let size = self.offsets.len() + 1;
        write!(self.out, "xref\n0 {size}\n0000000000 65535 f\r\n")?;
        self.offsets.iter().try_for_each(|offset| write!(self.out, "{offset:010} 00000 n\r\n"))?;
        write!(
            self.out,
            "trailer\n<< /Size {size} /Root 2 0 R >>\nstartxref\n{}\n%%EOF\n",
            self.written
        )
    }

    /// Writes texts, each in its font, and keeps them together on one page.
    fn paragraph(&mut self, texts: &[(Font, String)]) -> io::Result<()> {
        let encoded: Vec<_> =
            texts.iter().map(|(font, text)| (*font, encode(&shorten(text, 2000)))).collect();
        let lines: Vec<_> = encoded
            .iter()
            .flat_map(|(font, text)| text.chunks(COLUMNS).take(12).map(|line| (*font, line)))
            .collect();
        if self.y - LEADING * (lines.len() as f32) < MARGIN {
            self.close_page()?;
            self.open_page();
        }
        for (font, line) in lines {
            self.show(font, SIZE, line);
            self.y -= LEADING;
        }
        self.page.move_to(MARGIN, self.y + 4.0).line_to(WIDTH - MARGIN, self.y + 4.0).stroke();
        self.y -= 6.0;
        Ok(())
    }

    fn open_page(&mut self) {
        let number = (self.offsets.len() as i32 - FIRST_PAGE + 1) / 2 + 1;
        self.page.set_stroke_gray(0.75).set_line_width(0.3);
        self.y = HEIGHT - MARGIN;
        self.show(
            Font::Heading,
            10.0,
            &encode(&format!("labtap audit report, {}, page {number}", self.heading)),
        );
        self.y -= 2.0 * LEADING;
    }

    fn close_page(&mut self) -> io::Result<()> {
        let content = std::mem::replace(&mut self.page, Content::new()).finish();
        let mut packed = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        let packed = packed.write_all(&content).and_then(|()| packed.finish())?;
        self.object(|chunk, id| {
            _ = chunk.stream(id, &packed).filter(pdf_writer::Filter::FlateDecode)
        })?;
        self.object(|chunk, id| {
            let mut page = chunk.page(id);
            page.parent(TREE)
                .media_box(Rect::new(0.0, 0.0, WIDTH, HEIGHT))
                .contents(Ref::new(id.get() - 1));
            page.resources()
                .fonts()
                .pairs(FONTS.into_iter().zip(3..).map(|((name, _), id)| (name, Ref::new(id))));
        })
    }

    fn show(&mut self, font: Font, size: f32, text: &[u8]) {
        self.page
            .begin_text()
            .set_font(FONTS[font as usize].0, size)
            .next_line(MARGIN, self.y)
            .show(Str(text))
            .end_text();
    }

    fn object(&mut self, build: impl FnOnce(&mut Chunk, Ref)) -> io::Result<()> {
        let mut chunk = Chunk::new();
        self.offsets.push(self.written);
        build(&mut chunk, Ref::new(self.offsets.len() as i32));
        self.write(chunk.as_bytes())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.written += bytes.len() as u64;
        self.out.write_all(bytes)
    }
}

fn encode(text: &str) -> Vec<u8> {
    encoding_rs::WINDOWS_1252.encode(&text.replace(char::is_control, " ")).0.into()
}
