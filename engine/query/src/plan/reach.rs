//! How far above its selected nodes each scan's user may look.
//!
//! A scan yields subtrees. If the query then steps to a parent, a sibling or the root, the subtree must begin higher
//! up. This follows every scan's nodes through the plan's [`Flow`], and sets [`Scan::rise`] and [`Scan::uses`].

use std::sync::Arc;

use foldhash::HashMap;
use xweir_xml::Axis;

use super::flow::{Flow, State};
use super::{Op, Plan, Scan, Uses};

/// Rising further than this counts as reaching the root, which also ends the analysis of a recursion that climbs.
const MAX_RISE: i32 = 32;

pub fn mark_reach(plan: &mut Plan) {
    let Flow { states, starts, .. } = Flow::of(plan);
    let states: Arc<[State]> = states.into();
    let mut starts_of_scans = HashMap::<Scan, Vec<usize>>::default();
    for root in plan.roots_mut() {
        root.walk_mut(&mut |expr| {
            let Some(&start) = starts.get(&std::ptr::from_ref(expr)) else { return };
            match &mut expr.op {
                Op::Scan(scan) => {
                    scan.rise = if scan.pattern.steps.len() > 1 { rise_from(start, &states) } else { 0 };
                    starts_of_scans.entry(scan.clone()).or_default().push(start);
                }
                Op::Stored { rise, .. } => *rise = rise_from(start, &states),
                _ => {}
            }
        });
    }
    for root in plan.roots_mut() {
        root.walk_mut(&mut |expr| {
            if let Op::Scan(scan) = &mut expr.op {
                scan.uses = Uses(starts_of_scans.get(scan).map(|starts| (states.clone(), starts.clone())));
            }
        });
    }
}

fn rise_from(start: usize, states: &[State]) -> u32 {
    // The highest level at which the nodes of each state lie: 0 is the selected node, and 1 a child.
    let mut levels = HashMap::<usize, i32>::default();
    let mut waiting = vec![(start, 0)];
    while let Some((state, level)) = waiting.pop() {
        if level <= -MAX_RISE {
            return Scan::WHOLE_DOCUMENT;
        } else if levels.get(&state).is_some_and(|&known| known <= level) {
            continue;
        }
        levels.insert(state, level);
        for (step, to) in &states[state].edges {
            let reached = match step.as_ref().map(|(axis, _)| axis) {
                None | Some(Axis::Itself | Axis::DescendantOrSelf) => level,
                Some(Axis::Child | Axis::Attribute | Axis::Descendant) => MAX_RISE.min(level + 1),
                Some(Axis::Parent) => level - 1,
                Some(_) => -MAX_RISE,
            };
            waiting.push((*to, reached));
        }
    }
    levels.into_values().min().unwrap_or(0).unsigned_abs()
}
