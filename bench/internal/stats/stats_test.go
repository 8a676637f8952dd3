package stats

import (
	"math"
	"slices"
	"testing"
)

func TestMedian(t *testing.T) {
	for want, samples := range map[float64][]float64{7: {7}, 2: {900, 1, 2}, 3: {4, 100, 2, 1}} {
		before := slices.Clone(samples)
		if got := Median(samples); got != want || !slices.Equal(samples, before) {
			t.Errorf("Median(%v) = %v and leaves %v, want %v", before, got, samples, want)
		}
	}
}

func TestPercentile(t *testing.T) {
	var falling []float64
	for i := 150.0; i > 0; i-- {
		falling = append(falling, i)
	}
	for p, want := range map[int]float64{0: 1, 50: 75, 99: 149, 100: 150} {
		if got := Percentile(falling, p); got != want {
			t.Errorf("p%d of 1 to 150 = %v, want %v", p, got, want)
		}
	}
}

func TestNoSamplesGiveNoFigure(t *testing.T) {
	if m, p := Median(nil), Percentile(nil, 50); !math.IsNaN(m) || !math.IsNaN(p) {
		t.Errorf("got %v and %v", m, p)
	}
}
