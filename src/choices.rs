//! Enums whose variants users choose by name, in a config or on the command line.

pub trait Choices: Copy + PartialEq + 'static {
    const ALL: &[Self];
    /// Each one's name and description.
    const WORDS: &[(&str, &str)];

    fn words(self) -> (&'static str, &'static str) {
        Self::WORDS[Self::ALL
            .iter()
            .position(|&own| own == self)
            .unwrap_or_default()]
    }

    fn named(name: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|own| own.words().0.eq_ignore_ascii_case(name.trim()))
    }
}

/// Declares such an enum, and after `=` its default. A variant's documentation is also its help.
macro_rules! choices {
    (
        $(#[$attribute:meta])*
        pub enum $type:ident $(= $default:ident)? { $($(#[doc = $help:literal])+ $variant:ident = $name:literal,)+ }
    ) => {
        $(#[$attribute])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize)]
        #[non_exhaustive]
        pub enum $type {
            $($(#[doc = $help])+ #[serde(rename = $name)] $variant,)+
        }

        impl $crate::choices::Choices for $type {
            const ALL: &[Self] = &[$(Self::$variant),+];
            const WORDS: &[(&str, &str)] = &[$(($name, concat!($($help),+))),+];
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
                let name = String::deserialize(deserializer)?;
                <Self as $crate::choices::Choices>::named(&name)
                    .ok_or_else(|| serde::de::Error::unknown_variant(&name, &[$($name),+]))
            }
        }

        $(impl Default for $type {
            fn default() -> Self {
                Self::$default
            }
        })?

        impl std::fmt::Display for $type {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.write_str($crate::choices::Choices::words(*self).0)
            }
        }
    };
}
pub(crate) use choices;
