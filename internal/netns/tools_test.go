package netns

import (
	"errors"
	"strings"
	"testing"
)

func TestAMissingToolIsNamed(t *testing.T) {
	if _, err := findTool("no-such-tool"); !errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), "no-such-tool") {
		t.Errorf("got %v", err)
	}
}
