//! Names of namespaces, keys and references.

use std::{fmt, str::FromStr};

use crate::{Error, Result, ensure, error::serde_as_text};

const SEGMENT_LIMIT: usize = 128;
const NAME_LIMIT: usize = 256;

/// A tenant. Its identities reach only its own keys and references.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Namespace(String);

impl Namespace {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Namespace {
    fn default() -> Self {
        Self("default".into())
    }
}

impl FromStr for Namespace {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        check_segment(text, text)?;
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The full name of a key or a reference: `namespace/name`, where the name may hold more slashes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    namespace: Namespace,
    local: String,
}

impl Name {
    /// `local` in `namespace`.
    pub fn new(namespace: Namespace, local: &str) -> Result<Self> {
        ensure!(local.len() <= NAME_LIMIT, BadInput, "a name may have at most {NAME_LIMIT} bytes");
        local.split('/').try_for_each(|segment| check_segment(segment, local))?;
        Ok(Self { namespace, local: local.into() })
    }

    /// Reads `namespace/name`, or a bare name in `home`.
    pub fn resolve(text: &str, home: &Namespace) -> Result<Self> {
        match text.split_once('/') {
            Some((namespace, local)) => {
                check_segment(namespace, text)?;
                Self::new(Namespace(namespace.into()), local)
            }
            None => Self::new(home.clone(), text),
        }
    }

    /// The namespace.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// The name within the namespace.
    pub fn local(&self) -> &str {
        &self.local
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::resolve(text, &Namespace::default())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}/{}", self.namespace, self.local))
    }
}

serde_as_text!(Namespace, Name);

/// The alphabet is safe as it stands in a URL, a file name, a shell and a page.
fn check_segment(segment: &str, whole: &str) -> Result<()> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    ensure!(
        (1..=SEGMENT_LIMIT).contains(&segment.len())
            && segment.bytes().all(allowed)
            && !segment.starts_with('.'),
        BadInput,
        "{:?} is not a valid name: each part between slashes is 1 to {SEGMENT_LIMIT} ASCII letters, digits, \
         '.', '_' or '-', and does not start with '.'",
        whole.chars().take(60).collect::<String>()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_slash_ends_the_namespace() {
        let name: Name = "team/models/v1".parse().unwrap();
        assert_eq!((name.namespace().as_str(), name.local()), ("team", "models/v1"));
        assert_eq!("bare".parse::<Name>().unwrap().to_string(), "default/bare");
        assert_eq!(Name::resolve("bare", name.namespace()).unwrap().to_string(), "team/bare");
    }

    #[test]
    fn refuses_names_that_could_pass_for_something_else() {
        for bad in ["", "/a", "a/", "a//b", "a/../b", "a b", "<b>", "a'b", "é", "a\n", &"x".repeat(129)] {
            assert!(bad.parse::<Name>().is_err(), "{bad:?}");
        }
    }
}
