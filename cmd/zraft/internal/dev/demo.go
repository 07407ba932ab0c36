package dev

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"
)

const (
	demoBoard    = "demo"
	demoInterval = 100 * time.Millisecond
	demoBusiest  = 30 // the best players, who play far more often than the rest
)

var (
	demoMoods   = strings.Fields("Amber Bold Brisk Calm Clever Cosmic Daring Dusty Eager Frosty Gentle Golden Hasty Jolly Lucky Misty Nimble Quiet Rapid Rusty")
	demoAnimals = strings.Fields("Badger Bison Crane Falcon Ferret Gecko Heron Ibex Jackal Koala Lemur Lynx Marten Newt Otter Puffin Raven Stoat Tapir Walrus")
)

type player struct {
	name          string
	skill, rating float64
}

func newPlayers() []player {
	rng := rand.New(rand.NewPCG(1, 1)) // the same players in every run
	players := make([]player, len(demoMoods)*len(demoAnimals)*10)
	for i, n := range rng.Perm(len(players)) {
		mood, animal := demoMoods[n%len(demoMoods)], demoAnimals[n/len(demoMoods)%len(demoAnimals)]
		skill := min(1500+300*rng.NormFloat64(), 2300)
		if i < demoBusiest {
			skill = 2450 - 5*float64(i)
		}
		players[i] = player{fmt.Sprint(mood, animal, 10+n/len(demoMoods)/len(demoAnimals)*9), skill, skill}
	}
	return players
}

// play keeps simulated players' ratings moving, through every node in turn.
// Errors are expected, since nodes are there to be killed.
func play(ctx context.Context, nodes []*node) {
	players := newPlayers()
	for i, n := range nodes {
		go func() {
			client := n.client()
			defer client.Close()
			own := players[:0:0]
			for j := i; j < len(players); j += len(nodes) {
				own = append(own, players[j])
			}
			for first := true; ctx.Err() == nil; time.Sleep(demoInterval) {
				pipe := client.Pipeline()
				pipe.Do(ctx, "LB.CREATE", demoBoard, "KEEP", "LATEST", "RANKS", "COMPETITION")
				for j := range own {
					if p := &own[j]; first || rand.IntN(200) == 0 || j < demoBusiest/len(nodes) && rand.IntN(25) == 0 {
						p.rating += 0.1*(p.skill-p.rating) + 15*rand.NormFloat64()
						pipe.Do(ctx, "LB.SUBMIT", demoBoard, p.name, math.Round(p.rating))
					}
				}
				_, err := pipe.Exec(ctx)
				first = first && err != nil
			}
		}()
	}
}
