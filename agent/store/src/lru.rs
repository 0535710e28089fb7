//! Values in order of last use, each under a small number that stays the same while the value is
//! present.

const NONE: u32 = u32::MAX;

struct Node<T> {
    older: u32,
    newer: u32,
    value: Option<T>,
}

/// A doubly linked list whose nodes lie in one vector.
pub struct Lru<T> {
    nodes: Vec<Node<T>>,
    vacant: Vec<u32>,
    oldest: u32,
    newest: u32,
}

impl<T> Default for Lru<T> {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            vacant: Vec::new(),
            oldest: NONE,
            newest: NONE,
        }
    }
}

impl<T> Lru<T> {
    /// Adds `value` as the newest.
    pub fn push(&mut self, value: T) -> u32 {
        let id = self.vacant.pop().unwrap_or(self.nodes.len() as u32);
        self.place(id, value);
        id
    }

    pub fn get(&self, id: u32) -> Option<&T> {
        self.nodes.get(id as usize)?.value.as_ref()
    }

    /// Makes a value the newest.
    pub fn touch(&mut self, id: u32) -> Option<&mut T> {
        self.get(id)?;
        if self.newest != id {
            self.unlink(id);
            self.link(id);
        }
        self.nodes[id as usize].value.as_mut()
    }

    pub fn remove(&mut self, id: u32) -> Option<T> {
        let value = self.nodes.get_mut(id as usize)?.value.take()?;
        self.unlink(id);
        self.vacant.push(id);
        Some(value)
    }

    pub fn oldest(&self) -> Option<&T> {
        self.get(self.oldest)
    }

    fn place(&mut self, id: u32, value: T) {
        if self.nodes.len() <= id as usize {
            self.nodes.resize_with(id as usize + 1, || Node {
                older: NONE,
                newer: NONE,
                value: None,
            });
        }
        self.nodes[id as usize].value = Some(value);
        self.link(id);
    }

    fn link(&mut self, id: u32) {
        let node = &mut self.nodes[id as usize];
        node.older = self.newest;
        node.newer = NONE;
        match self.newest {
            NONE => self.oldest = id,
            newest => self.nodes[newest as usize].newer = id,
        }
        self.newest = id;
    }

    fn unlink(&mut self, id: u32) {
        let Node { older, newer, .. } = self.nodes[id as usize];
        match older {
            NONE => self.oldest = newer,
            older => self.nodes[older as usize].newer = newer,
        }
        match newer {
            NONE => self.newest = older,
            newer => self.nodes[newer as usize].older = older,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_matches_a_plain_list() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut model = Vec::<(u32, u32)>::new();
        let mut lru = Lru::default();
        for value in 2..5000 {
            let picked = (!model.is_empty()).then(|| random.usize(..model.len()));
            match (random.u8(..3), picked) {
                (0, Some(at)) => assert_eq!(lru.remove(model[at].0), Some(model.remove(at).1)),
                (1, Some(at)) => {
                    assert_eq!(lru.touch(model[at].0).copied(), Some(model[at].1));
                    model[at..].rotate_left(1);
                }
                _ => model.push((lru.push(value), value)),
            }
            assert_eq!(lru.oldest(), model.first().map(|(_, value)| value));
        }
    }
}
