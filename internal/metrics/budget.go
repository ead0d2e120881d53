package metrics

import (
	"cmp"
	"slices"
	"sync"
)

// maxSeries is the most series that clients can put into one scrape.
const maxSeries = 20_000

// budget decides which groups a scrape shows. Users get equal shares of the
// limit, what one leaves goes to the others, and within a share the groups that
// were seen first stay. So a flood of names crowds out only its own user's
// newest, unless another has more than its share.
type budget struct {
	limit int

	mu     sync.Mutex
	seen   map[key]standing // the groups of the last scrape, shown or not
	serial uint64
}

type standing struct {
	serial uint64
	owner  int64 // remembered, because a dead writer's mailbox matters most
}

// choose returns the groups that fit, and how many series the others have.
func (b *budget) choose(groups []*group) (shown []*group, left int) {
	type claim struct {
		standing
		group *group
		rank  int // its owner's series, up to and including these
	}
	claims := make([]claim, len(groups))
	seen := make(map[key]standing, len(groups))
	b.mu.Lock()
	for i, g := range groups {
		s, known := b.seen[g.key]
		if !known {
			b.serial++
			s = standing{b.serial, nobody}
		}
		if g.owner != nobody {
			s.owner = g.owner
		}
		seen[g.key], claims[i] = s, claim{standing: s, group: g}
	}
	b.seen = seen
	b.mu.Unlock()

	slices.SortFunc(claims, func(a, b claim) int { return cmp.Compare(a.serial, b.serial) })
	used := map[int64]int{}
	for i, c := range claims {
		used[c.owner] += c.group.series()
		claims[i].rank = used[c.owner]
	}
	slices.SortStableFunc(claims, func(a, b claim) int { return cmp.Compare(a.rank, b.rank) })

	total := 0
	for _, c := range claims {
		if total += c.group.series(); total <= b.limit {
			shown = append(shown, c.group)
		} else {
			left += c.group.series()
		}
	}
	return shown, left
}
