//! Results go to standard output, as text or JSON. Everything else goes to standard error.

use std::{
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};

use keyvouch_client::{Class, Code, Error, Result};
use keyvouch_protocol::{json, text::printable};
use serde::Serialize;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        Self { json }
    }

    /// One result: a line of JSON, or `text`.
    pub(crate) fn result<T: Serialize, D: Display>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> D,
    ) -> Result<()> {
        let line =
            if self.json { json::encode(value) } else { printable(text(value).to_string().trim_end()) };
        self.raw(format!("{line}\n").as_bytes())
    }

    /// A listing: one JSON object a line, or a table.
    pub(crate) fn rows<T: Serialize>(
        self,
        titles: Option<&[&str]>,
        items: &[T],
        cells: impl Fn(&T) -> Vec<String>,
    ) -> Result<()> {
        if self.json {
            return self
                .raw(items.iter().map(|item| json::encode(item) + "\n").collect::<String>().as_bytes());
        }
        if items.is_empty() {
            titles.inspect(|_| note("There are none."));
            return Ok(());
        }
        let titles = titles.map(|titles| titles.iter().map(ToString::to_string).collect());
        self.raw(printable(&table(titles.into_iter().chain(items.iter().map(cells)).collect())).as_bytes())
    }

    /// Bytes exactly as they are.
    pub(crate) fn raw(self, bytes: &[u8]) -> Result<()> {
        let mut stdout = io::stdout().lock();
        match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
            // The reader, such as `head`, has had enough. A shell reports SIGPIPE with this status.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(141),
            written => {
                written.map_err(|error| Code::BadInput.because(format!("cannot write the output: {error}")))
            }
        }
    }

    /// Reports an error with its cause and the next step, and gives the exit status.
    pub(crate) fn failure(self, error: &Error) -> ExitCode {
        if self.json {
            note(
                serde_json::json!({ "code": error.code, "detail": error.detail, "id": error.id, "request_id": error.request_id, "next": error.code.advice() }),
            );
        } else {
            note(describe(error));
        }
        ExitCode::from(match error.code.class() {
            Class::Refused => 1,
            Class::BadInput => 2,
            Class::Unavailable => 3,
        })
    }
}

pub(crate) fn describe(error: &Error) -> String {
    let mut text = format!("error: {error}");
    // These say all that there is to say in their detail.
    if !matches!(error.code, Code::BadInput | Code::AccessDenied) {
        text += &format!("\nnext: {}", advice(error.code, error.id.as_deref()));
    }
    if let Some(id) = &error.id {
        text += &format!("\nwhy: an operator can run `keyvouch explain {id}`");
    } else if let (Class::Unavailable, Some(id)) = (error.code.class(), &error.request_id) {
        text += &format!("\nwhy: the broker's log has the request {id}");
    }
    text
}

pub(crate) fn advice(code: Code, id: Option<&str>) -> String {
    code.advice().replace("--from-denial ID", &format!("--from-denial {}", id.unwrap_or("ID")))
}

/// A message for a person.
pub(crate) fn note(message: impl Display) {
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

/// Rows with their columns aligned.
pub(crate) fn table(rows: Vec<Vec<String>>) -> String {
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let padded: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", padded.trim_end())
    };
    rows.iter().map(line).collect()
}

/// Names beside their values, leaving out those that have none.
pub(crate) fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) -> String {
    table(
        fields
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| vec![name.into(), value])
            .collect(),
    )
}

pub(crate) fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
