package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
)

func (rep *report) writeText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "\n%s\n\nROW\tRUNS\tMEDIANS\tRANGE OF THE FIRST\tRUNTIME SETTINGS\n", rep.Machine)
	for _, r := range rep.Rows {
		if i := slices.IndexFunc(metrics, func(m metric) bool { return len(r.Samples[m]) > 0 }); i >= 0 {
			samples := r.Samples[metrics[i]]
			fmt.Fprintf(w, "%s\t%d\t%v\t%s to %s\t%s\n", r.Name, len(samples), r.Medians,
				short(slices.Min(samples)), short(slices.Max(samples)), cmp.Or(r.Env, "defaults"))
		}
	}
	if len(rep.Verdicts) > 0 {
		fmt.Fprint(w, "\nCOMPARISON\tOF\tRESULT\tTARGET\t\n")
	}
	for _, v := range rep.Verdicts {
		fmt.Fprintln(w, v.line())
	}
	fmt.Fprintln(w)
	for _, r := range rep.Rows {
		if r.Skipped != "" {
			fmt.Fprintf(w, "%s was skipped: %s\n", r.Name, r.Skipped)
		}
		for _, failure := range r.Failures {
			fmt.Fprintf(w, "%s FAILED: %q\n", r.Name, failure)
		}
	}
	return w.Flush()
}

func (v verdict) line() string {
	of, value, target, outcome := v.Row, short(v.Value), "", v.Outcome
	if v.Over != "" {
		of, value = of+" ÷ "+v.Over, value+"×"
	}
	if v.Target != (bound{}) {
		target = fmt.Sprint(v.Target.Relation, " ", v.Target.Limit)
	}
	if v.Outcome == failed {
		value = ""
	} else if v.Outcome != "" && v.Runs < enoughRuns {
		outcome += " (too few runs)"
	}
	return fmt.Sprintf("%s\t%s, %s\t%s\t%s\t%s", v.What, of, v.Metric, value, target, outcome)
}

func (f figures) String() string {
	var parts []string
	for _, m := range metrics {
		if v, ok := f[m]; ok {
			parts = append(parts, short(v)+" "+string(m))
		}
	}
	return strings.Join(parts, ", ")
}

// short gives about three digits.
func short(v float64) string {
	switch {
	case v >= 999_500:
		return fmt.Sprintf("%.3gM", v/1e6)
	case v >= 10_000:
		return fmt.Sprintf("%.3gk", v/1e3)
	case v >= 100:
		return fmt.Sprintf("%.0f", v)
	case v >= 0.1:
		return fmt.Sprintf("%.3g", v)
	}
	return fmt.Sprintf("%.4f", v)
}

// fileName makes a row's name fit for a file.
func fileName(row string) string { return strings.ReplaceAll(row, "/", "_") }
