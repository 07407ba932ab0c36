package main

import (
	"fmt"
	"os"
)

// A ratio is a workload's rate on the leader and on a follower, as shares of Redis's.
type ratio struct {
	workload         string
	leader, follower float64
}

// drawChart writes ratios as bars, against a line where Redis is.
func drawChart(path string, ratios []ratio) error {
	const left, top, rowHeight, unit = 170, 44, 38, 320
	widest := 1.0
	for _, r := range ratios {
		widest = max(widest, r.leader, r.follower)
	}
	bottom := top + rowHeight*len(ratios)
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%d" font-family="sans-serif" font-size="12" fill="#16222a">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%d" y="24"><tspan fill="#0b7a6c">■</tspan> Leader <tspan fill="#7fc4ba">■</tspan> Follower</text>
<text x="%d" y="24" text-anchor="middle">One Redis</text><path d="M%[4]d 32V%[2]d" stroke="#94a4ad" stroke-dasharray="3"/>
`, left+unit*widest+50, bottom, left, left+unit)
	for i, r := range ratios {
		y := top + rowHeight*i
		svg = fmt.Appendf(svg, "<text x=\"%d\" y=\"%d\" text-anchor=\"end\">%s</text>\n", left-10, y+18, r.workload)
		for j, share := range []float64{r.leader, r.follower} {
			svg = fmt.Appendf(svg, "<rect x=\"%d\" y=\"%d\" width=\"%.0f\" height=\"13\" fill=\"%s\"/><text x=\"%.0f\" y=\"%d\">%.2f</text>\n",
				left, y+14*j, unit*share, []string{"#0b7a6c", "#7fc4ba"}[j], left+unit*share+5, y+14*j+11, share)
		}
	}
	return os.WriteFile(path, append(svg, "</svg>\n"...), 0o644)
}
