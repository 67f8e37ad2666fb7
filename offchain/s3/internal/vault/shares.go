package vault

import (
	"fmt"

	"github.com/nilchain/nilchain/internal/human"
)

// A writer leaves one part in othersShare of the room to the others.
const othersShare = 4

// shares counts each writer's part of the spool and of the room that is reserved, so that none can keep the others
// out by writing fast or by sending slowly. The count starts afresh with the process. The backlog's lock guards it.
type shares struct {
	bytes   map[string]int64
	extents map[ExtentID]share
}

type share struct {
	writer string
	bytes  int64
}

func (s shares) add(writer string, bytes int64) {
	s.bytes[writer] += bytes
	if s.bytes[writer] == 0 {
		delete(s.bytes, writer)
	}
}

func (s shares) adopt(writer string, spans []Span) {
	for _, span := range spans {
		s.extents[span.Extent] = share{writer, storedSize(span.Length)}
		s.add(writer, storedSize(span.Length))
	}
}

func (s shares) drop(ids []ExtentID) {
	for _, id := range ids {
		s.add(s.extents[id].writer, -s.extents[id].bytes)
		delete(s.extents, id)
	}
}

// refusal says why a write that has some room may not have more. A writer's only write may have all there is.
func (s shares) refusal(writer string, has, more, room int64) error {
	held := s.bytes[writer]
	if held == has || held+more <= room-room/othersShare {
		return nil
	}
	return fmt.Errorf("%w: %s of this user's are waiting or on their way", ErrBehind, human.FormatSize(uint64(held)))
}
