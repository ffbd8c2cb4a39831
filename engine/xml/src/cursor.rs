//! Reads the values of many nodes in turn, from their path's columns once that path is read often.

use std::borrow::Cow;
use std::cell::Cell;

use crate::walk::{LONG_LIST, is_near};
use crate::{Kind, Name, NodeId, PathId, Segment, chars, seek};

/// The path and the place in it of the last node that had a column. The next node is likely to be near.
#[derive(Default)]
pub struct Cursor {
    place: Cell<Option<(PathId, u32)>>,
    last: Cell<NodeId>,
}

impl Cursor {
    /// `None` unless the node has the path of the last.
    #[inline(always)]
    fn place_nearby(&self, segment: &Segment, node: NodeId) -> Option<(PathId, usize)> {
        let (path, last) = self.place.get().filter(|last| segment.summary.ids().contains(&last.0))?;
        let list = segment.nodes_at(path);
        if list.len() > LONG_LIST && !is_near(self.last.get(), node) {
            return None;
        }
        let place = seek(list, list.len().min(last as usize), node);
        (list.get(place) == Some(&node)).then(|| {
            self.place.set(Some((path, place as u32)));
            self.last.set(node);
            (path, place)
        })
    }

    #[inline(always)]
    fn place_of(&self, segment: &Segment, node: NodeId) -> Option<(PathId, usize)> {
        self.place_nearby(segment, node).or_else(|| self.change_path(segment, node))
    }

    fn change_path(&self, segment: &Segment, node: NodeId) -> Option<(PathId, usize)> {
        let (path, has_jumped) = (segment.path(node), !is_near(self.last.replace(node), node));
        let pays = segment.has_earned_column(path) && !(has_jumped && segment.nodes_at(path).len() > LONG_LIST);
        let place = pays.then(|| seek(segment.nodes_at(path), 0, node));
        self.place.set(place.map(|place| (path, place as u32)));
        place.map(|place| (path, place))
    }

    #[inline]
    pub fn kind(&self, segment: &Segment, node: NodeId) -> Kind {
        self.place_nearby(segment, node).map_or_else(|| segment.kind(node), |(path, _)| segment.summary.kind(path))
    }

    /// As [`Segment::kind`] and [`Segment::value`].
    #[inline]
    pub fn value<'a>(&self, segment: &'a Segment, node: NodeId) -> (Kind, Cow<'a, str>) {
        let listed = |(path, place)| Some((segment.summary.kind(path), segment.texts(path)?.get(place).into()));
        self.place_of(segment, node).and_then(listed).unwrap_or_else(|| (segment.kind(node), segment.value(node)))
    }

    /// The name and the text of an element that holds nothing else, if its path has a column.
    #[inline]
    pub(crate) fn leaf<'a>(&self, segment: &'a Segment, element: NodeId) -> Option<(&'a Name, &'a str)> {
        let is_leaf =
            |path: PathId| segment.summary.below(path).take(2).all(|below| segment.summary.kind(below) == Kind::Text);
        let found = self.place_nearby(segment, element);
        let (path, place) =
            found.or_else(|| is_leaf(segment.path(element)).then(|| self.change_path(segment, element))?)?;
        Some((segment.summary.name(path), is_leaf(path).then(|| segment.texts(path))??.get(place)))
    }

    /// The value as an `xs:double`. `None` if it is none, or a comment's or an instruction's, which are strings.
    #[inline]
    pub fn number(&self, segment: &Segment, node: NodeId) -> Option<f64> {
        let (kind, number) = match self.place_of(segment, node) {
            Some((path, place)) => (segment.summary.kind(path), segment.numbers(path)[place].get()),
            None => (segment.kind(node), chars::parse_double(&segment.value(node))),
        };
        number.filter(|_| !matches!(kind, Kind::Comment | Kind::ProcessingInstruction))
    }
}
