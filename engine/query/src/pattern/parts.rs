//! How much of a node's subtree is looked at.

use xweir_xml::{Axis, NodeTest};

/// Below this many levels, everything counts as read.
const MAX_DEPTH: usize = 24;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Parts {
    Whole,
    /// The node's name, and these parts of what each downward step reaches.
    Only(Vec<(Axis, NodeTest, Parts)>),
}

impl Parts {
    pub const NAME: Parts = Parts::Only(Vec::new());

    /// What is read of a node if `self` is read of what a step from it reaches.
    pub fn behind(self, axis: Axis, test: &NodeTest) -> Parts {
        if self.depth() < MAX_DEPTH { Parts::Only(vec![(axis, test.clone(), self)]) } else { Parts::Whole }
    }

    fn depth(&self) -> usize {
        let Parts::Only(steps) = self else { return 0 };
        steps.iter().map(|step| 1 + step.2.depth()).max().unwrap_or(0)
    }

    pub fn add(&mut self, more: &Parts) {
        match (&mut *self, more) {
            (Parts::Whole, _) => {}
            (_, Parts::Whole) => *self = Parts::Whole,
            (Parts::Only(known), Parts::Only(steps)) => {
                for step in steps {
                    match known.iter_mut().find(|known| known.0 == step.0 && known.1 == step.1) {
                        Some(known) => known.2.add(&step.2),
                        None => known.push(step.clone()),
                    }
                }
            }
        }
    }
}
