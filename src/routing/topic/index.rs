//! A trie of patterns.

use foldhash::HashMap;
use slab::Slab;

use super::words;

const ROOT: usize = 0;

#[derive(Clone)]
struct Node<T> {
    value: Option<T>,
    literal: HashMap<Box<[u8]>, usize>,
    star: Option<usize>,
    hash: Option<usize>,
    /// Reached by `#`, so it takes any further word and stays where it is.
    loops: bool,
}

impl<T> Node<T> {
    fn new(loops: bool) -> Self {
        Self { value: None, literal: HashMap::default(), star: None, hash: None, loops }
    }

    fn child(&self, word: &[u8]) -> Option<usize> {
        match word {
            b"*" => self.star,
            b"#" => self.hash,
            _ => self.literal.get(word).copied(),
        }
    }

    fn set_child(&mut self, word: &[u8], child: Option<usize>) {
        match (word, child) {
            (b"*", _) => self.star = child,
            (b"#", _) => self.hash = child,
            (_, Some(child)) => drop(self.literal.insert(word.into(), child)),
            (_, None) => drop(self.literal.remove(word)),
        }
    }

    fn is_bare(&self) -> bool {
        self.value.is_none() && self.literal.is_empty() && self.star.is_none() && self.hash.is_none()
    }
}

/// Scratch space for [`TopicIndex::matching`], kept so that matching allocates nothing.
#[derive(Default)]
pub struct Walk {
    current: Vec<usize>,
    next: Vec<usize>,
}

/// A value for each pattern.
#[derive(Clone)]
pub struct TopicIndex<T> {
    nodes: Slab<Node<T>>,
}

impl<T> Default for TopicIndex<T> {
    fn default() -> Self {
        Self { nodes: [(ROOT, Node::new(false))].into_iter().collect() }
    }
}

impl<T> TopicIndex<T> {
    /// Roughly what one word of a pattern costs, for callers that count their memory.
    pub const BYTES_PER_WORD: usize = size_of::<Node<T>>() + 128;

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.nodes[ROOT].is_bare()
    }

    /// The pattern's value, starting from the default.
    pub fn entry(&mut self, pattern: &[u8]) -> &mut T
    where
        T: Default,
    {
        let mut at = ROOT;
        for word in words(pattern) {
            at = self.nodes[at].child(word).unwrap_or_else(|| {
                let child = self.nodes.insert(Node::new(word == b"#"));
                self.nodes[at].set_child(word, Some(child));
                child
            });
        }
        self.nodes[at].value.get_or_insert_default()
    }

    pub fn get_mut(&mut self, pattern: &[u8]) -> Option<&mut T> {
        let at = words(pattern).try_fold(ROOT, |at, word| self.nodes[at].child(word))?;
        self.nodes[at].value.as_mut()
    }

    pub fn remove(&mut self, pattern: &[u8]) -> Option<T> {
        let (mut at, mut path) = (ROOT, Vec::new());
        for word in words(pattern) {
            path.push((at, word));
            at = self.nodes[at].child(word)?;
        }
        let value = self.nodes[at].value.take();
        while self.nodes[at].is_bare()
            && let Some((parent, word)) = path.pop()
        {
            self.nodes.remove(at);
            self.nodes[parent].set_child(word, None);
            at = parent;
        }
        value
    }

    /// The value of each pattern that matches, once. All paths advance together, so a node is
    /// visited at most once a word however many `#` lead to it.
    pub fn matching<'a>(&'a self, topic: &[u8], walk: &'a mut Walk) -> impl Iterator<Item = &'a T> + use<'a, T> {
        let Walk { current, next } = walk;
        current.clear();
        self.arrive(ROOT, current);
        for word in words(topic) {
            next.clear();
            for &at in &*current {
                let node = &self.nodes[at];
                if node.loops {
                    next.push(at);
                }
                for child in [node.literal.get(word).copied(), node.star].into_iter().flatten() {
                    self.arrive(child, next);
                }
            }
            next.sort_unstable();
            next.dedup();
            std::mem::swap(current, next);
        }
        current.iter().filter_map(|&at| self.nodes[at].value.as_ref())
    }

    /// Adds a node, and those that follow it by a `#` that takes no word.
    fn arrive(&self, at: usize, reached: &mut Vec<usize>) {
        reached.extend(std::iter::successors(Some(at), |&at| self.nodes[at].hash));
    }
}
