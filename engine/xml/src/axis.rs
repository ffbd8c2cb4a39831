//! The kinds of node and the directions between them.

/// What a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u8)]
pub enum Kind {
    Document,
    Element,
    Attribute,
    Text,
    Comment,
    ProcessingInstruction,
}

impl Kind {
    pub const ALL: [Kind; 6] =
        [Kind::Document, Kind::Element, Kind::Attribute, Kind::Text, Kind::Comment, Kind::ProcessingInstruction];

    /// The name of the kind test in XQuery.
    pub fn keyword(self) -> &'static str {
        match self {
            Kind::Document => "document-node",
            Kind::Element => "element",
            Kind::Attribute => "attribute",
            Kind::Text => "text",
            Kind::Comment => "comment",
            Kind::ProcessingInstruction => "processing-instruction",
        }
    }

    #[inline(always)]
    pub fn has_children(self) -> bool {
        matches!(self, Kind::Document | Kind::Element)
    }
}

/// The twelve axes of XQuery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Axis {
    Child,
    Descendant,
    Attribute,
    Itself,
    DescendantOrSelf,
    FollowingSibling,
    Following,
    Parent,
    Ancestor,
    PrecedingSibling,
    Preceding,
    AncestorOrSelf,
}

impl Axis {
    pub const ALL: [Axis; 12] = [
        Axis::Child,
        Axis::Descendant,
        Axis::Attribute,
        Axis::Itself,
        Axis::DescendantOrSelf,
        Axis::FollowingSibling,
        Axis::Following,
        Axis::Parent,
        Axis::Ancestor,
        Axis::PrecedingSibling,
        Axis::Preceding,
        Axis::AncestorOrSelf,
    ];

    /// The name of the axis in XQuery.
    pub fn keyword(self) -> &'static str {
        match self {
            Axis::Child => "child",
            Axis::Descendant => "descendant",
            Axis::Attribute => "attribute",
            Axis::Itself => "self",
            Axis::DescendantOrSelf => "descendant-or-self",
            Axis::FollowingSibling => "following-sibling",
            Axis::Following => "following",
            Axis::Parent => "parent",
            Axis::Ancestor => "ancestor",
            Axis::PrecedingSibling => "preceding-sibling",
            Axis::Preceding => "preceding",
            Axis::AncestorOrSelf => "ancestor-or-self",
        }
    }

    /// Whether positions on this axis count against document order.
    pub fn is_reverse(self) -> bool {
        matches!(self, Axis::Parent | Axis::Ancestor | Axis::PrecedingSibling | Axis::Preceding | Axis::AncestorOrSelf)
    }

    /// Whether the axis stays inside the subtree that it starts from.
    pub fn is_downward(self) -> bool {
        matches!(self, Axis::Child | Axis::Descendant | Axis::Attribute | Axis::Itself | Axis::DescendantOrSelf)
    }
}
