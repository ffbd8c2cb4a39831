//! Following XPath's steps through a layout.

use xweir_query::pattern::Step;
use xweir_xml::{Axis, Kind, NodeTest};

use super::{Content, DOCUMENT, Id, Layout};

impl Layout {
    /// The nodes of the document right below this one, seen through any loops.
    pub fn below(&self, id: Id) -> Vec<Id> {
        let children = self.nodes[id].children.iter().copied().filter(|&child| !self.nodes[child].is_hidden);
        children.flat_map(|child| if self.as_loop(child).is_some() { self.below(child) } else { vec![child] }).collect()
    }

    /// The elements around the node, and the document.
    pub fn above(&self, id: Id) -> impl Iterator<Item = Id> {
        self.upwards(id).skip(1).filter(|&above| self.as_loop(above).is_none())
    }

    /// Each node that this one can give passes one of these.
    pub fn tests(&self, id: Id) -> Vec<NodeTest> {
        match &self.nodes[id].content {
            _ if self.nodes[id].is_hidden => Vec::new(),
            Content::Document => vec![NodeTest::of_kind(Kind::Document)],
            Content::Element { name, .. } => vec![NodeTest::named(Kind::Element, name)],
            Content::Attribute(name, _) => vec![NodeTest::named(Kind::Attribute, name)],
            Content::Text(_) => vec![NodeTest::of_kind(Kind::Text)],
            Content::Markup(_) => {
                [Kind::Element, Kind::Text, Kind::Comment, Kind::ProcessingInstruction].map(NodeTest::of_kind).into()
            }
            Content::Computed { gives, .. } => gives.clone(),
            Content::Argument { .. } | Content::Loop(_) => Vec::new(),
        }
    }

    fn may_be(&self, id: Id, kind: Kind) -> bool {
        self.tests(id).iter().any(|test| test.kind().is_none_or(|own| own == kind))
    }

    /// The children that are not just attributes.
    pub fn content(&self, id: Id) -> Vec<Id> {
        let is_content = |&child: &Id| self.tests(child).iter().any(|test| test.kind() != Some(Kind::Attribute));
        self.below(id).into_iter().filter(is_content).collect()
    }

    /// Whether the node's text can run into other text, so that all its siblings decide what the text nodes are.
    pub fn is_mixed_text(&self, id: Id) -> bool {
        let parent = self.above(id).next().unwrap_or(DOCUMENT);
        self.may_be(id, Kind::Text) && (self.nodes[id].parent != parent || self.content(parent).len() > 1)
    }

    /// Whether only building it shows what it is. Such a node also stands for all that lies in it.
    pub fn is_opaque(&self, id: Id) -> bool {
        matches!(self.nodes[id].content, Content::Computed { .. } | Content::Markup(_)) || self.is_mixed_text(id)
    }

    /// Each node in an opaque one passes one of these.
    fn inside(&self, id: Id) -> Vec<NodeTest> {
        match &self.nodes[id].content {
            Content::Computed { inside, .. } => inside.clone(),
            Content::Markup(_) => vec![NodeTest::ANY],
            _ => Vec::new(),
        }
    }

    /// The nodes that the step can reach, in order. Axes that go sideways reach none.
    pub fn step(&self, from: Id, axis: Axis, test: &NodeTest) -> Vec<Id> {
        let passes = |id: Id| self.tests(id).iter().any(|own| own.overlaps(test));
        let passes_as = |id: Id, is_attribute: bool| {
            let fits = |own: &NodeTest| own.kind().is_none_or(|kind| (kind == Kind::Attribute) == is_attribute);
            self.tests(id).iter().any(|own| fits(own) && own.overlaps(test))
        };
        let with_self = matches!(axis, Axis::Itself | Axis::DescendantOrSelf | Axis::AncestorOrSelf);
        let inside = self.inside(from);
        let stays = inside.iter().any(|own| own.overlaps(test))
            || (passes(from) && (with_self || !(axis.is_downward() || inside.is_empty())));
        let mut found: Vec<Id> = stays.then_some(from).into_iter().collect();
        match axis {
            Axis::Child | Axis::Attribute => {
                found.extend(self.below(from).into_iter().filter(|&child| passes_as(child, axis == Axis::Attribute)))
            }
            Axis::Descendant | Axis::DescendantOrSelf => {
                for child in self.below(from) {
                    found.extend(passes_as(child, false).then_some(child));
                    found.extend(self.step(child, Axis::Descendant, test));
                }
            }
            Axis::Parent => found.extend(self.above(from).take(1).filter(|&above| passes(above))),
            Axis::Ancestor | Axis::AncestorOrSelf => found.extend(self.above(from).filter(|&above| passes(above))),
            _ => {}
        }
        found.sort();
        found.dedup();
        found
    }

    /// For each step, the nodes that it can reach on a way from `from` through all the steps.
    pub fn follow(&self, from: Id, steps: &[Step]) -> Vec<Vec<Id>> {
        let next = |node: Id, step: &Step| self.step(node, step.axis, &step.test);
        let mut reached: Vec<Vec<Id>> = Vec::new();
        for step in steps {
            let starts = reached.last().map_or(std::slice::from_ref(&from), Vec::as_slice);
            let mut nodes: Vec<Id> = starts.iter().flat_map(|&node| next(node, step)).collect();
            nodes.sort();
            nodes.dedup();
            reached.push(nodes);
        }
        for at in (1..steps.len()).rev() {
            let (earlier, later) = reached.split_at_mut(at);
            earlier[at - 1].retain(|&node| next(node, &steps[at]).iter().any(|to| later[0].contains(to)));
        }
        reached
    }

    /// The node of each step, if there is just one way through the steps and nothing on it is opaque.
    pub fn one_way(&self, from: Id, steps: &[Step]) -> Option<Vec<Id>> {
        let only =
            |nodes: Vec<Id>| <[Id; 1]>::try_from(nodes).ok().map(|[only]| only).filter(|&only| !self.is_opaque(only));
        self.follow(from, steps).into_iter().map(only).collect()
    }
}
