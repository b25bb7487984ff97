//! Renaming from one pattern to another.

use std::fmt;
use std::str::FromStr;

use crate::routing::topic::checked_pattern;

fn is_wildcard(word: &str) -> bool {
    matches!(word, "*" | "#")
}

fn wildcards(pattern: &str) -> impl Iterator<Item = &str> {
    pattern.split('.').filter(|word| is_wildcard(word))
}

/// `FROM=TO`. The wildcards of `to` are filled, in order, with what those of `from` matched.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub from: String,
    pub to: String,
}

impl FromStr for Route {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let sides = text.split_once('=').filter(|(_, to)| !to.contains('='));
        let (from, to) = sides.ok_or("expected FROM=TO, such as amqp.alerts.#=magi.group.#")?;
        let (from, to) = (checked_pattern(from)?, checked_pattern(to)?);
        if wildcards(&to).count() > wildcards(&from).count() {
            return Err(format!("{to} has more wildcards than {from} can fill"));
        }
        if wildcards(&from).zip(wildcards(&to)).any(|pair| pair == ("#", "*")) {
            return Err(format!("a * in {to} cannot hold the words that a # in {from} matches"));
        }
        Ok(Self { from, to })
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.from, self.to)
    }
}

impl Route {
    /// The new name of a topic that `from` matches.
    pub fn rename(&self, topic: &str) -> Option<String> {
        let from: Vec<_> = self.from.split('.').collect();
        let words: Vec<_> = topic.split('.').collect();
        let starts = align(&from, &words)?;
        let mut captures = (0..from.len()).filter(|&at| is_wildcard(from[at])).map(|at| starts[at]..starts[at + 1]);
        let mut renamed = Vec::new();
        for word in self.to.split('.') {
            if is_wildcard(word) {
                renamed.extend(&words[captures.next()?]);
            } else {
                renamed.push(word);
            }
        }
        Some(renamed.join("."))
    }
}

/// Where each word of the pattern starts among `words`, and then their end. An earlier `#` takes
/// as little as it can, so only the latest ever needs to take more.
fn align(pattern: &[&str], words: &[&str]) -> Option<Vec<usize>> {
    let mut starts = vec![0];
    let mut last_hash = None;
    loop {
        let (at, next) = (starts.len() - 1, *starts.last()?);
        match (pattern.get(at), words.get(next)) {
            (None, None) => return Some(starts),
            (Some(&"#"), _) => {
                last_hash = Some(at);
                starts.push(next);
            }
            (Some(&ours), Some(&theirs)) if ours == "*" || ours == theirs => starts.push(next + 1),
            _ => {
                starts.truncate(last_hash? + 2);
                *starts.last_mut().filter(|end| **end < words.len())? += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::topic;

    #[test]
    fn wildcards_are_filled_in_order() {
        for (route, topic, renamed) in [
            ("a.#=b.#", "a.x.y", Some("b.x.y")),
            ("a.#=b.#.c", "a", Some("b.c")),
            ("*.x.#=#.y.#", "p.x.q.r", Some("p.y.q.r")),
            ("#.x.#=#", "p.q.x.x.r", Some("p.q")),
            ("a.*=b", "a.x", Some("b")),
            ("a.*=b", "a.x.y", None),
        ] {
            assert_eq!(route.parse::<Route>().unwrap().rename(topic).as_deref(), renamed, "{route}");
        }
    }

    #[test]
    fn a_route_to_itself_keeps_just_the_topics_that_match() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut draw = |from: &[&'static str]| {
            (0..random.usize(1..6)).map(|_| from[random.usize(..from.len())]).collect::<Vec<_>>().join(".")
        };
        for _ in 0..3000 {
            let (pattern, topic) = (draw(&["a", "b", "*", "#"]), draw(&["a", "b"]));
            let expected = topic::matches(pattern.as_bytes(), topic.as_bytes()).then(|| topic.clone());
            assert_eq!(Route { from: pattern.clone(), to: pattern }.rename(&topic), expected);
        }
    }

    #[test]
    fn slips_are_refused() {
        for route in ["", "a", "a=", "=b", "a=b=c", "a..b=c", "a*=b", "a.>=b", "a=b.*", "a.#=b.*"] {
            assert!(route.parse::<Route>().is_err(), "{route}");
        }
    }
}
