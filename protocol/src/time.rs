use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};

use crate::{Code, Error};

/// Whole seconds since 1970, UTC. An integer in CBOR; RFC 3339 in JSON and when printed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

/// Where the time comes from. Each request reads it once and hands the reading on.
pub trait Clock: Send + Sync {
    /// The time now.
    fn now(&self) -> Timestamp;
}

impl Timestamp {
    /// `seconds` later.
    #[must_use]
    pub fn plus(self, seconds: u64) -> Self {
        Self(self.0.saturating_add(seconds))
    }

    /// `seconds` earlier.
    #[must_use]
    pub fn minus(self, seconds: u64) -> Self {
        Self(self.0.saturating_sub(seconds))
    }

    /// Reads a date as HTTP writes it.
    pub fn from_http_date(text: &str) -> Option<Self> {
        let time = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text.trim()).ok()?;
        time.as_second().try_into().ok().map(Self)
    }

    /// Whether the two are at most `seconds` apart.
    pub fn is_within(self, seconds: u64, of: Self) -> bool {
        self.0.abs_diff(of.0) <= seconds
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = i64::try_from(self.0).unwrap_or(i64::MAX).min(jiff::Timestamp::MAX.as_second());
        f.pad(&jiff::Timestamp::from_second(seconds).map_err(|_| fmt::Error)?.to_string())
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    /// Reads RFC 3339, or a bare date as its first second in UTC.
    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let time = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse());
        let seconds = time.ok().and_then(|time| u64::try_from(time.as_second()).ok());
        seconds.map(Self).ok_or_else(|| {
            Code::BadInput
                .because(format!("{text:.40?} is not a time with a zone, such as 2027-01-31T12:00:00Z"))
        })
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        /// TOML hands over an unquoted date as a table with one entry.
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a time, such as 2027-01-31T12:00:00Z")]
        enum Written {
            Quoted(String),
            Unquoted(BTreeMap<String, String>),
        }

        if !deserializer.is_human_readable() {
            return u64::deserialize(deserializer).map(Self);
        }
        let text = match Written::deserialize(deserializer)? {
            Written::Quoted(text) => text,
            Written::Unquoted(table) => table.into_values().collect(),
        };
        text.parse().map_err(|error: Error| D::Error::custom(error.detail))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_zones_and_dates_but_does_not_guess_a_zone() {
        assert_eq!("1970-01-02".parse(), Ok(Timestamp(86_400)));
        assert_eq!("1970-01-02T01:00:00+01:00".parse(), Ok(Timestamp(86_400)));
        assert!("1970-01-02T01:00:00".parse::<Timestamp>().is_err());
    }

    #[test]
    fn prints_any_value() {
        assert_eq!(Timestamp(86_400).to_string(), "1970-01-02T00:00:00Z");
        assert!(Timestamp(u64::MAX).to_string().starts_with("9999-"));
    }
}
